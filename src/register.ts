/**
 * Import this on the main thread, or give it to `node --import` or `--require`, to keep every shared
 * cache until it is closed, even while no worker is alive. On a worker it does nothing.
 */
import { keepWorkersNames } from './sharing/names.js';
// Makes the one table that all workers then inherit.
import './threads/thread-table.js';

keepWorkersNames();
