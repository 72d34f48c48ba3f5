export { type KeyvStore, keyvStore } from './integrations/adapters/keyv-adapter.js';
