import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.util.List;
import redis.clients.jedis.HostAndPort;
import redis.clients.jedis.RedisClusterClient;
import redis.clients.jedis.exceptions.JedisException;

/** The Jedis driver. {@code tests/drivers.py} describes what a driver does. */
public final class Driver {
  private static final String READ = "return redis.call('GET', KEYS[1])";

  private Driver() {}

  private static Object round(RedisClusterClient client, String key, String board, String number) {
    client.set(key, number);
    client.zadd(board, Double.parseDouble(number), key);
    return client.eval(READ, List.of(key), List.of());
  }

  public static void main(String[] args) throws IOException {
    var lines = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    try (var client = RedisClusterClient.create(HostAndPort.from(args[0]))) {
      for (String line = lines.readLine(); line != null; line = lines.readLine()) {
        String[] words = line.split(" ");
        try {
          System.out.println("ok " + round(client, words[0], words[1], words[2]));
        } catch (JedisException error) {
          System.out.println("error " + error.toString().replace('\n', ' '));
        }
      }
    }
  }
}
