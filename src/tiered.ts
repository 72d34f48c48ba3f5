export { keyvTier } from './integrations/tiers/keyv/keyv-tier.js';
export { tiered } from './integrations/tiers/tiered.js';
export type {
  RemoteTier,
  TieredCache,
  TieredLoadingCache,
  TierOptions,
} from './integrations/tiers/types.js';
