export { undiciStore } from './integrations/adapters/undici-adapter.js';
