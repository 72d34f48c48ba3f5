export { type KeyvStore, keyvStore } from './integrations/keyv.js';
