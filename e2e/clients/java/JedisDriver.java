import java.io.IOException;
import java.util.List;
import redis.clients.jedis.HostAndPort;
import redis.clients.jedis.RedisClusterClient;

/** The Jedis driver, a cluster client. */
public final class JedisDriver {
  private JedisDriver() {}

  public static void main(String[] args) throws IOException {
    try (var client = RedisClusterClient.create(HostAndPort.from(args[0]))) {
      Rounds.serve(
          (key, board, number) -> {
            client.set(key, number);
            client.zadd(board, Double.parseDouble(number), key);
            return client.eval(Rounds.READ, List.of(key), List.of());
          });
    }
  }
}
