import { buildOnPoolThread } from './pooled.js';

buildOnPoolThread();
