// The process that `inFreshProcess` starts. It exits as soon as it has answered, or when its parent
// has gone, which ends any threads that the measurement started.

process.once('disconnect', () => process.exit(1));
process.once('message', async ({ moduleUrl, name, args }) => {
  const module = await import(moduleUrl);
  const result = await module[name](...args);
  process.send({ result }, () => process.exit());
});
