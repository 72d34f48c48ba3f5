// The process that `inFreshProcess` starts. It exits as soon as it has answered, or when its parent
// has gone, which ends any threads that the measurement started.

import { type Call, makeCall } from './isolate.js';

process.once('disconnect', () => process.exit(1));
process.once('message', async (call: Call) => {
  process.send?.({ result: await makeCall(call) }, () => process.exit());
});
