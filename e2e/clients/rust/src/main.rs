//! The redis-rs driver. `tests/drivers.py` describes what a driver does.
//!
//! It uses the asynchronous client, because the blocking one keeps dialling a dead primary, on Valkey too.

use std::error::Error;
use std::time::Duration;

use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{AsyncTypedCommands, RedisResult, Script};

/// The default timeouts are too short for a busy test machine.
const TIMEOUT: Duration = Duration::from_secs(10);

async fn round(connection: &mut ClusterConnection, key: &str, board: &str, number: &str) -> RedisResult<String> {
    connection.set(key, number).await?;
    connection.zadd(board, key, number).await?;
    Script::new("return redis.call('GET', KEYS[1])").key(key).invoke_async(connection).await
}

fn main() -> Result<(), Box<dyn Error>> {
    let address = std::env::args().nth(1).ok_or("no address given")?;
    let builder = ClusterClient::builder([format!("redis://{address}")]);
    let client = builder.connection_timeout(TIMEOUT).response_timeout(TIMEOUT).build()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut connection = runtime.block_on(client.get_async_connection())?;
    for line in std::io::stdin().lines() {
        let line = line?;
        let [key, board, number] = line.split(' ').collect::<Vec<_>>()[..] else {
            return Err(format!("not three words: {line}").into());
        };
        match runtime.block_on(round(&mut connection, key, board, number)) {
            Ok(value) => println!("ok {value}"),
            Err(error) => println!("error {:?}", error.to_string()),
        }
    }
    Ok(())
}
