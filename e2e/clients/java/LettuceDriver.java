import io.lettuce.core.RedisClient;
import io.lettuce.core.ScriptOutputType;
import java.io.IOException;
import java.util.List;

/** The Lettuce driver, a Sentinel client. */
public final class LettuceDriver {
  private LettuceDriver() {}

  public static void main(String[] args) throws IOException {
    String sentinels = String.join(",", List.of(args).subList(1, args.length));
    try (var client = RedisClient.create("redis-sentinel://" + sentinels + "#mymaster")) {
      var commands = client.connect().sync();
      Rounds.serve(
          (key, board, number) -> {
            commands.set(key, number);
            commands.zadd(board, Double.parseDouble(number), key);
            return commands.eval(Rounds.READ, ScriptOutputType.VALUE, key);
          });
    }
  }
}
