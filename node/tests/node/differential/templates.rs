//! The requests that are generated, in the notation of `grammar`. A line that is repeated is drawn more often.

pub const FAMILIES: [&str; 10] = [KEYS, STRINGS, BITS, HASHES, SETS, LISTS, SORT, SORTED_SETS, GEO, STREAMS];

/// The groups of `COMMAND DOCS` whose commands hold no data, and are tested with their own subjects.
pub const EXEMPT_GROUPS: [&str; 5] = ["cluster", "connection", "pubsub", "scripting", "server"];

/// The other commands without a template, each with the reason.
pub const EXEMPT: [(&str, &str); 9] = [
    ("migrate", "it needs a second server on each side"),
    ("wait", "its reply counts followers"),
    ("waitaof", "its reply counts followers and files"),
    ("object|freq", "the counter grows by chance"),
    ("object|help", "help is in our own words"),
    ("xgroup|help", "help is in our own words"),
    ("xinfo|help", "help is in our own words"),
    ("pfdebug", "it shows internals"),
    ("pfselftest", "it has no input"),
];

const KEYS: &str = "
    DEL {key}
    DEL key
    UNLINK {key}
    EXISTS {key}
    TOUCH {key}
    TYPE key
    KEYS glob
    SCAN cursor [MATCH glob] [COUNT (count|100000)] [TYPE kind]
    RANDOMKEY
    DBSIZE
    RENAME key spare
    RENAME spare spare
    RENAMENX key spare
    COPY key spare [DB db] [REPLACE]
    MOVE key db
    SELECT (0|0|0|db)
    SWAPDB (1|2|db) (1|2|db)
    (FLUSHDB|FLUSHALL) [SYNC|ASYNC]
    DUMP key
    RESTORE spare (0|millis) payload [REPLACE] [IDLETIME count|FREQ count]
    (RESTORE|RESTORE-ASKING) spare at_millis payload ABSTTL [REPLACE]
    OBJECT (ENCODING|REFCOUNT|IDLETIME) key
    EXPIRE key seconds [NX|XX|GT|LT]
    PEXPIRE key millis [NX|XX|GT|LT]
    EXPIREAT key at_seconds [NX|XX|GT|LT]
    PEXPIREAT key at_millis [NX|XX|GT|LT]
    PERSIST key
    (TTL|PTTL|EXPIRETIME|PEXPIRETIME) key
    WATCH {key}
    (UNWATCH|EXEC|DISCARD)";

const STRINGS: &str = "
    SET string value [NX|XX|IFEQ value] [GET] [EX seconds|PX millis|EXAT at_seconds|PXAT at_millis|KEEPTTL]
    SET string (integer|float)
    (SETNX|GETSET|APPEND|DELIFEQ) string value
    SETEX string seconds value
    PSETEX string millis value
    (MSET|MSETNX) {string value}
    MSETEX &{string value} [NX|XX] [EX seconds|PX millis|EXAT at_seconds|PXAT at_millis|KEEPTTL]
    (GET|GETDEL|STRLEN) string
    GETEX string [EX seconds|PX millis|EXAT at_seconds|PXAT at_millis|PERSIST]
    MGET {key}
    (GETRANGE|SUBSTR) string index index
    SETRANGE string offset value
    (INCR|DECR) string
    (INCRBY|DECRBY) string integer
    INCRBYFLOAT string (float|float|0x1.8p1)
    LCS string string [LEN] [IDX] [MINMATCHLEN count] [WITHMATCHLEN]";

const BITS: &str = "
    SETBIT string offset (0|1)
    GETBIT string offset
    BITCOUNT string [index [index [BYTE|BIT]]]
    BITPOS string (0|1) [index [index [BYTE|BIT]]]
    BITOP (AND|OR|XOR) string {string}
    BITOP NOT string string
    BITFIELD string {GET width place|[OVERFLOW (WRAP|SAT|FAIL)] (SET|INCRBY) width place integer}
    BITFIELD_RO string {GET width place}
    PFADD counter [!{name}]
    PFADD counter !{integer}
    PFCOUNT {counter}
    PFMERGE counter [{counter}]
    (DEL counter|SET counter value|GET counter|PFCOUNT key|DEL string)";

const HASHES: &str = "
    (HSET|HMSET) hash !{name value}
    HSET hash !{name (integer|float)}
    HSETNX hash name value
    (HGET|HEXISTS|HSTRLEN) hash name
    (HMGET|HDEL) hash !{name}
    (HGETALL|HKEYS|HVALS|HLEN|DEL) hash
    HINCRBY hash name integer
    HINCRBYFLOAT hash name float
    HRANDFIELD hash [index [WITHVALUES]]
    HSCAN hash cursor [MATCH glob] [COUNT (count|100000)] [NOVALUES]
    (HEXPIRE hash seconds|HPEXPIRE hash millis) [NX|XX|GT|LT] FIELDS &{name}
    (HEXPIREAT hash at_seconds|HPEXPIREAT hash at_millis) [NX|XX|GT|LT] FIELDS &{name}
    (HTTL|HPTTL|HEXPIRETIME|HPEXPIRETIME) hash FIELDS &{name}
    (HPERSIST|HGETDEL) hash FIELDS &{name}
    HGETEX hash [EX seconds|PX millis|EXAT at_seconds|PXAT at_millis|PERSIST] FIELDS &{name}
    HSETEX hash [NX|XX] [FNX|FXX] [EX seconds|PX millis|EXAT at_seconds|PXAT at_millis|KEEPTTL] FIELDS &{name value}";

const SETS: &str = "
    SADD set !{name}
    SADD set !{integer}
    SADD set {value}
    (SREM|SMISMEMBER) set (!{name}|!{integer})
    SISMEMBER set (name|integer)
    SMOVE set set (name|integer)
    (SCARD|SMEMBERS|DEL) set
    SPOP set [count]
    SRANDMEMBER set [index]
    SSCAN set cursor [MATCH glob] [COUNT (count|100000)]
    (SINTER|SUNION|SDIFF) {set}
    (SINTERSTORE|SUNIONSTORE|SDIFFSTORE) set {set}
    SINTERCARD &{set} [LIMIT count]";

const LISTS: &str = "
    (LPUSH|RPUSH) list (!{name}|!{value})
    (LPUSH|RPUSH) list (!{integer}|{digit}|{float})
    (LPUSHX|RPUSHX) list {name}
    (LPOP|RPOP) list [count]
    (BLPOP|BRPOP) {list} timeout
    (LMPOP|BLMPOP timeout) &{list} (LEFT|RIGHT) [COUNT count]
    LMOVE list list (LEFT|RIGHT) (LEFT|RIGHT)
    BLMOVE list list (LEFT|RIGHT) (LEFT|RIGHT) timeout
    (RPOPLPUSH list list|BRPOPLPUSH list list timeout)
    (LLEN|DEL) list
    LINDEX list index
    (LRANGE|LTRIM) list index index
    LSET list index value
    LINSERT list (BEFORE|AFTER) name value
    LREM list index name
    LPOS list name [RANK index] [COUNT count] [MAXLEN count]";

const SORT: &str = "
    (RPUSH|SADD) numbers (!{integer}|{digit}|{digit|float})
    (ZADD numbers {score digit}|RPUSH numbers name|DEL numbers)
    (SET weight (integer|float|digit)|HSET weight W (integer|float|name)|DEL weight)
    (SORT|SORT_RO) numbers [BY weighing] [LIMIT index index] [{GET lookup}] [ASC|DESC] [ALPHA]
    SORT numbers [BY weighing] [LIMIT index index] [{GET weighing}] [ASC|DESC] [ALPHA] STORE list
    (SORT|SORT_RO) (list|set|zset) [BY lookup] [LIMIT index index] [{GET lookup}] [ASC|DESC] ALPHA [STORE list]";

const SORTED_SETS: &str = "
    ZADD zset !{score name}
    ZADD zset [NX|XX] [GT|LT] [CH] {score name}
    ZADD zset [NX|XX] [GT|LT] INCR score name
    ZINCRBY zset score name
    (ZREM|ZMSCORE) zset !{name}
    ZSCORE zset name
    (ZRANK|ZREVRANK) zset name [WITHSCORE]
    (ZCARD|DEL) zset
    (ZCOUNT|ZREMRANGEBYSCORE) zset bound bound
    ZREMRANGEBYRANK zset index index
    (ZRANGE zset index index [REV]|ZREVRANGE zset index index) [WITHSCORES]
    ZRANGE zset bound bound BYSCORE [REV] [LIMIT count index] [WITHSCORES]
    (ZRANGEBYSCORE|ZREVRANGEBYSCORE) zset bound bound [WITHSCORES] [LIMIT count index]
    ZRANGESTORE zset zset (index index|bound bound BYSCORE [LIMIT count index]) [REV]
    (ZPOPMIN|ZPOPMAX) zset [count]
    (BZPOPMIN|BZPOPMAX) {zset} timeout
    (ZMPOP|BZMPOP timeout) &{zset} (MIN|MAX) [COUNT count]
    ZRANDMEMBER zset [index [WITHSCORES]]
    ZSCAN zset cursor [MATCH glob] [COUNT (count|100000)] [NOSCORES]
    (ZUNION|ZINTER) &{zset|zset|set} [WEIGHTS ^{score}] [AGGREGATE (SUM|MIN|MAX)] [WITHSCORES]
    (ZUNIONSTORE|ZINTERSTORE) zset &{zset|zset|set} [WEIGHTS ^{score}] [AGGREGATE (SUM|MIN|MAX)]
    (ZDIFF &{zset|set} [WITHSCORES]|ZDIFFSTORE zset &{zset|set})
    ZINTERCARD &{zset|set} [LIMIT count]
    (ZADD level !{0 name}|ZADD level {0 name}|SET level 0|DEL level)
    (ZLEXCOUNT|ZREMRANGEBYLEX) level edge edge
    (ZRANGEBYLEX|ZREVRANGEBYLEX) level edge edge [LIMIT count index]
    (ZRANGE|ZRANGESTORE zset) level edge edge BYLEX [REV] [LIMIT count index]";

const GEO: &str = "
    GEOADD map [NX|XX] [CH] !{east north name}
    (GEOADD map {east north name}|GEOADD map {east north name}|SET map 0|DEL map)
    (GEOHASH|GEOPOS) map [{name}]
    GEODIST map name name [unit]
    (GEORADIUS|GEORADIUS_RO) map east north length unit [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]
    (GEORADIUSBYMEMBER|GEORADIUSBYMEMBER_RO) map name length unit [WITHCOORD] [WITHDIST] [COUNT count] [ASC|DESC]
    (GEORADIUS map east north|GEORADIUSBYMEMBER map name) length unit [COUNT count] (STORE map|STOREDIST zset)
    GEOSEARCH map (FROMMEMBER name|FROMLONLAT east north) BYRADIUS length unit [ASC|DESC] [COUNT count] [WITHDIST]
    GEOSEARCH map (FROMMEMBER name|FROMLONLAT east north) BYBOX length length unit [ASC|DESC] [WITHCOORD] [WITHHASH]
    GEOSEARCH map BYPOLYGON &{near_east near_north} [ASC|DESC] [COUNT count] [WITHDIST]
    GEOSEARCHSTORE zset map FROMLONLAT east north (BYRADIUS length|BYBOX length length) unit [COUNT count] [STOREDIST]";

const STREAMS: &str = "
    XADD stream next_id {name value}
    XADD stream next_id {name value}
    XADD stream (next_id|id) name value
    XADD stream [NOMKSTREAM] (MAXLEN [=] count|MINID [=] id) next_id name value
    XADD ring [(MAXLEN ~ count|MINID ~ id) [LIMIT count]] next_id name digit
    XTRIM ring (MAXLEN ~ count|MINID ~ id) [LIMIT count]
    XADD spare * name value
    (XLEN|XLEN|XLEN|DEL) stream
    (XRANGE|XREVRANGE) stream id_edge id_edge [COUNT count]
    XDEL stream {id}
    XTRIM stream (MAXLEN [=] count|MINID [=] id)
    XSETID stream (id|next_id) [ENTRIESADDED count] [MAXDELETEDID id]
    XREAD [COUNT count] [BLOCK (1|2)] STREAMS {stream} ^{id|0|$|+}
    XGROUP CREATE stream group (id|0|$) [MKSTREAM] [ENTRIESREAD index]
    XGROUP CREATE stream group 0 MKSTREAM
    XGROUP CREATE stream group 0 MKSTREAM
    XGROUP SETID stream group (id|0|$) [ENTRIESREAD index]
    XGROUP (DESTROY stream group|CREATECONSUMER stream group consumer|DELCONSUMER stream group consumer)
    XREADGROUP GROUP group consumer [COUNT count] STREAMS stream >
    XREADGROUP GROUP group consumer [COUNT count] [BLOCK (1|2)] [NOACK] STREAMS {stream} ^{>|>|0|id}
    XREADGROUP GROUP group consumer STREAMS stream >
    XACK stream group {id}
    XPENDING stream group [[IDLE idle] id_edge id_edge count [consumer]]
    XCLAIM stream group consumer idle {id} [IDLE count|TIME at_millis] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]
    XAUTOCLAIM stream group consumer idle id_edge [COUNT count] [JUSTID]
    XINFO STREAM stream [FULL [COUNT count]]
    XINFO (GROUPS stream|CONSUMERS stream group)";
