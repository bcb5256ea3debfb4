-- Builds the globals that scripts see. It runs once, with Lua's full library, which no script can reach afterwards.
--
-- Lua 5.1 has no read-only tables. Each is an empty stand-in whose metatable reads from the real one and refuses writes.
-- The functions that bypass metatables have guards, written in Rust, that know the stand-ins.
local native, plain_next, for_functions = ...
local error, pcall, setmetatable, tostring, type, xpcall = error, pcall, setmetatable, tostring, type, xpcall
local concat, create, resume = table.concat, coroutine.create, coroutine.resume
local compile, stopped = native.loadstring, native.stopped

local contents = {}

local function refuse_write()
  error("Attempt to modify a readonly table", 2)
end

-- What `getmetatable` gives for every stand-in: it is one itself, and leads only to itself.
local shown_metatable = {}

local function stand_in(real, proxy)
  local metatable = { __index = real, __newindex = refuse_write, __metatable = shown_metatable }
  proxy = setmetatable(proxy or {}, metatable)
  contents[proxy] = real
  return proxy, metatable
end

stand_in({ __index = shown_metatable }, shown_metatable)

local function read_only(real)
  return (stand_in(real))
end

-- Reading a name that the table lacks is an error.
local function strict(real)
  return setmetatable(real, {
    __index = function(_, name)
      error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
    end,
  })
end

local function pick(from, names)
  local picked = {}
  for name in names:gmatch("%S+") do
    picked[name] = from[name]
  end
  return picked
end

local globals = pick(_G, [[
  _VERSION assert collectgarbage error gcinfo getmetatable ipairs next rawequal rawget rawset select setmetatable
  tonumber tostring type unpack
]])
globals.pairs, globals.loadstring = native.pairs, compile

-- A command's error is raised as a table, and caught as its text.
local function caught(ok, ...)
  if not ok then
    local problem = ...
    if type(problem) == "table" and type(problem.err) == "string" then
      return false, problem.err
    end
  end
  return ok, ...
end

function globals.pcall(...)
  return caught(pcall(...))
end

-- The handler of an error that the hook raises would run with the hook off, where nothing could stop it.
function globals.xpcall(body, handler)
  return xpcall(body, function(problem)
    if stopped() then
      return problem
    end
    return handler(problem)
  end)
end

function globals.load(reader, name)
  local pieces = {}
  for piece in reader do
    if piece == "" then
      break
    end
    pieces[#pieces + 1] = piece
  end
  return compile(concat(pieces), name or "=(load)")
end

local function resumed(ok, ...)
  if not ok then
    error((...), 0)
  end
  return ...
end

-- Lua's own would bypass the guard of `resume`.
function coroutine.wrap(body)
  local thread = create(body)
  return function(...)
    return resumed(resume(thread, ...))
  end
end

math.random, math.randomseed = native.random.random, native.random.randomseed
native.cjson.new = function()
  return globals.cjson
end
if not for_functions then
  native.redis.replicate_commands = function()
    return true
  end
end

local libraries = pick(native, "bit cjson cmsgpack redis struct")
libraries.coroutine, libraries.math, libraries.string, libraries.table = coroutine, math, string, table
libraries.os = pick(os, "clock")
for name, library in plain_next, libraries do
  globals[name] = read_only(library)
end
globals.server = globals.redis
getmetatable("").__metatable = read_only({ __index = globals.string })

local environment, lookup = stand_in(strict(globals))
globals._G = environment

-- While a library loads, its only globals are the functions that register.
local registering = read_only(strict(native.registering))
local while_loading = strict({ redis = registering, server = registering })

setfenv(0, environment)

-- The functions above keep Lua's own globals alive, though they use none.
local originals = _G
for name in plain_next, originals do
  originals[name] = nil
end

return contents, globals.next, globals, while_loading, lookup
