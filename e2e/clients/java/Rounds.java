import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;

/** What the Java drivers share. {@code tests/drivers.py} describes what a driver does. */
final class Rounds {
  static final String READ = "return redis.call('GET', KEYS[1])";

  /** Writes the key and the sorted set, and returns the value that it reads back. */
  interface Round {
    Object run(String key, String board, String number);
  }

  private Rounds() {}

  /** Runs a round for each line of the input, and prints its outcome. */
  static void serve(Round round) throws IOException {
    var lines = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    for (String line = lines.readLine(); line != null; line = lines.readLine()) {
      String[] words = line.split(" ");
      try {
        System.out.println("ok " + round.run(words[0], words[1], words[2]));
      } catch (RuntimeException error) {
        System.out.println("error " + error.toString().replaceAll("\\R", " "));
      }
    }
  }
}
