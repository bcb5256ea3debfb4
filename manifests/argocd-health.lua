-- The health of a RedisCluster or a RedisClusterBackup, for Argo CD. docs/platforms.md says how to install it.
local status = obj.status or {}
local conditions = {}
for _, condition in ipairs(status.conditions or {}) do
  conditions[condition.type] = condition
end
local ready, degraded = conditions.Ready, conditions.Degraded

if ready == nil or ready.observedGeneration ~= obj.metadata.generation then
  return { status = "Progressing", message = "The operator has not seen this spec yet" }
elseif degraded ~= nil and degraded.status == "True" then
  return { status = "Degraded", message = degraded.message }
elseif ready.status == "True" then
  return { status = "Healthy", message = ready.message }
elseif ready.reason == "Paused" then
  return { status = "Suspended", message = ready.message }
elseif ready.reason == "Failed" or ready.reason == "InvalidSchedule" then
  return { status = "Degraded", message = ready.message }
end
return { status = "Progressing", message = ready.message }
