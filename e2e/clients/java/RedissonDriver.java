import java.io.IOException;
import java.util.List;
import org.redisson.Redisson;
import org.redisson.api.RScript;
import org.redisson.client.codec.StringCodec;
import org.redisson.config.Config;

/** The Redisson driver, a Sentinel client. */
public final class RedissonDriver {
  private RedissonDriver() {}

  public static void main(String[] args) throws IOException {
    var config = new Config();
    var sentinels = config.useSentinelServers().setMasterName("mymaster");
    for (String address : List.of(args).subList(1, args.length)) {
      sentinels.addSentinelAddress("redis://" + address);
    }
    var client = Redisson.create(config);
    // The test reads the values too, so they are plain text.
    var text = StringCodec.INSTANCE;
    try {
      Rounds.serve(
          (key, board, number) -> {
            client.getBucket(key, text).set(number);
            client.getScoredSortedSet(board, text).add(Double.parseDouble(number), key);
            // Redisson sends a read-only script to a follower, which may not have the write yet.
            return client
                .getScript(text)
                .eval(RScript.Mode.READ_WRITE, Rounds.READ, RScript.ReturnType.VALUE, List.of(key));
          });
    } finally {
      client.shutdown();
    }
  }
}
