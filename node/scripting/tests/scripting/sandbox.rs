use crate::{MEMORY_LIMIT, Rig, check};

const READ_ONLY: &str = "user_script:1: Attempt to modify a readonly table";

#[test]
fn nothing_shared_can_be_changed() {
    let writes = [
        "x = 1",
        "redis = 1",
        "redis.call = 1",
        "string.rep = 1",
        "rawset(_G, 'x', 1)",
        "rawset(cjson, 'encode', 1)",
        "setmetatable(_G, {})",
        "table.insert(math, 1)",
        "getmetatable(_G).__index = {}",
        "getmetatable(_G).__index.x = 1",
        "getmetatable('').__index = {}",
        "getmetatable('').__index.rep = 1",
        "select(2, pairs(redis)).call = 1",
        "cjson.new().encode = 1",
        "loadstring('x = 1', '@user_script')()",
    ];
    check(&writes.map(|source| (source, READ_ONLY)));
}

/// Whatever table a script can reach from its globals, by any way, refuses writes.
#[test]
fn every_reachable_table_is_read_only() {
    let crawl = "
        local seen, count = {[KEYS] = true, [ARGV] = true}, 0
        local function visit(t)
          if type(t) ~= 'table' or seen[t] then return end
          seen[t], count = true, count + 1
          assert(not pcall(rawset, t, 'x', 1) and not pcall(function() t.x = 1 end))
          visit(getmetatable(t))
          for key, value in pairs(t) do visit(value) visit(rawget(t, key)) end
        end
        visit(_G) visit(getmetatable(''))
        return count > 10 and 'sealed'";
    check(&[(crawl, "$6 sealed")]);
}

#[test]
fn the_outside_is_out_of_reach() {
    for name in "io dofile loadfile print require package debug module newproxy getfenv setfenv".split(' ') {
        check(&[(
            &format!("return {name}"),
            &format!("user_script:1: Script attempted to access nonexistent global variable '{name}'"),
        )]);
    }
    check(&[
        ("local names = {} for name in pairs(os) do names[#names + 1] = name end return names", "*1 $5 clock"),
        ("return {select(2, loadstring(string.dump(function() end)))}", "binary chunks are not allowed"),
        (
            "local c = string.dump(function() end) return select(2, load(function() local p = c c = nil return p end))",
            "binary",
        ),
        ("\x1bLuaQ", "binary chunks are not allowed"),
    ]);
}

#[test]
fn guarded_functions_still_work() {
    check(&[
        (
            "local t = setmetatable({}, {}) table.insert(t, 5) rawset(t, 2, 6) return {rawget(t, 2), next(t)}",
            "*3 :6 :1 :5",
        ),
        ("local n = 0 for _, v in pairs(setmetatable({1, 2, x = 3}, {})) do n = n + v end return n", ":6"),
        ("return {unpack({1, 2, 3}, 2)}", "*2 :2 :3"),
        ("return (('a b'):gsub('%a', string.upper))", "A B"),
        ("local f = coroutine.wrap(function(a) return a + coroutine.yield(a) end) return {f(1), f(2)}", "*2 :1 :3"),
        ("return {xpcall(function() error('x', 0) end, function(e) return e .. '!' end)}", "*2 _ $2 x!"),
        ("return loadstring('return KEYS[1]')()", "k1"),
        ("return coroutine.wrap(function() return redis.call('x') end)()", "*1 $1 x"),
    ]);
}

#[test]
fn what_would_crash_lua_is_an_error() {
    check(&[
        ("return unpack({1}, -2^31, 2^31 - 1)", "too many results to unpack"),
        ("return ('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
        ("return #('a'):rep(4998):match(('a?'):rep(4998))", ":4998"),
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("local function f() ('a'):gsub('a', f) end f()", "stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
        ("return loadstring(('('):rep(1e5))", "_"),
        ("return cjson.decode(('['):rep(1e5))", "Found too many nested data structures (1001)"),
        ("cjson.encode_max_depth(1e9) local a = {} a[1] = a return cjson.encode(a)", "excessive nesting (1001)"),
        ("return cmsgpack.unpack(('\\145'):rep(1e5))", "nested too deeply"),
        ("return cmsgpack.unpack(('\\1'):rep(1e5))", "stack overflow"),
        ("return cmsgpack.unpack('\\129\\192\\1')", "table index is nil"),
        ("return cmsgpack.unpack('\\221\\255\\255\\255\\255')", "Missing bytes"),
        (
            "local n = 0 return load(function() collectgarbage() n = n + 1 return ({'return ', '7'})[n] end, ('x'):rep(99))()",
            ":7",
        ),
    ]);
}

#[test]
fn memory_is_bounded_and_comes_back() {
    let mut rig = Rig::default();
    for source in [
        "return ('x'):rep(2^30)",
        "local t = {} for i = 1, 1e9 do t[i] = i end",
        "local l while true do pcall(function() l = {l} end) end",
        "local s = ('x'):rep(1e5) local t = {} for i = 1, 1e3 do t[i] = s end return cjson.encode(t)",
        "local t = {} for i = 1, 9 do t[i] = t end return cmsgpack.pack(t)",
        "local s = ('x'):rep(1e6) return struct.pack(('c0'):rep(9), s, s, s, s, s, s, s, s, s)",
        "collectgarbage('stop') local t = {} while true do t[#t + 1] = coroutine.create(function() end) end",
    ] {
        let reply = rig.eval(source);
        assert!(reply.contains("not enough memory"), "{source}: {reply}");
        assert!(rig.scripts.interpreter_bytes() < 2 * MEMORY_LIMIT, "{source}");
        assert_eq!(rig.eval("return #('x'):rep(1e5)"), ":100000", "after {source}");
    }
    rig.eval("for i = 1, 2e5 do local garbage = {i} end");
    assert!(rig.scripts.interpreter_bytes() < 1 << 20);
}

#[test]
fn no_script_outlasts_being_stopped() {
    for source in [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "xpcall(function() while true do end end, function() while true do end end)",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function f(n) for i = 1, n > 0 and 50 or 0 do pcall(coroutine.wrap(f), n - 1) end end f(30)",
        "pcall(function() while true do end end) redis.call('x')",
        "coroutine.wrap(function() coroutine.resume(coroutine.create(function() while true do end end)) redis.call('x') end)()",
    ] {
        let mut rig = Rig::default();
        rig.host.stop_after_looks = Some(5);
        let reply = rig.eval(source);
        assert!(reply.starts_with("-ERR Script killed by user with SCRIPT KILL..."), "{source}: {reply}");
        assert_eq!(rig.host.calls, 0, "{source}");
        rig.host.stop_after_looks = None;
        assert_eq!(rig.eval("for i = 1, 1e5 do end return 1"), ":1");
    }
}

#[test]
fn the_reply_of_a_command_is_bounded_too() {
    let echo = |copies| {
        format!("local s, t = ('x'):rep(1e5), {{}} for i = 1, {copies} do t[i] = s end return #redis.call(unpack(t))")
    };
    let mut rig = Rig::default();
    let reply = rig.eval(&echo(200));
    assert!(reply.contains("not enough memory"), "{reply}");
    assert_eq!(rig.eval(&echo(2)), ":2");
}
