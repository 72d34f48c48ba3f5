/**
 * Finds entries by tag. In a cluster an entry and its tags lie on different servers, so nothing here
 * is atomic, and the order of the steps does the work:
 *
 *   a load         takes a mark of the log, calls the loader, and writes
 *   a write        lists itself under each tag, asks the log (if a load), stores, confirms its listings
 *   invalidation   logs the tag, dooms its listings, discards their entries, unlists them, announces
 *
 * So a load either sees the tag in the log or is listed in time to be doomed. A write that is doomed
 * before it is stored finds that out as it confirms, and discards itself.
 *
 * A listing names one write, not a key, so removing it never harms a later write. An entry counts only
 * while all its listings stand: if Redis evicts a tag's key, its entries are misses, not immortal.
 * A listing goes with its entry's end, or by the hand that replaces the entry. Where neither comes,
 * as after an eviction, later writes with that tag audit it.
 */

import { createHash } from 'node:crypto';
import { ignore } from '../../../../support/ignore.js';
import { allOrFirstFailure } from '../../in-flight.js';
import type { Need } from '../../health/health.js';
import { RefusedError, TierError, type Tagging, type CheckedTags } from '../../remote-store.js';
import type { Keyspace } from '../redis-keyspace.js';
import { ttlArgument } from '../redis-scripts.js';
import { decodeStamp, type Stamp } from './stamps.js';
import * as scripts from './tag-scripts.js';

const LOG_NAME = 'tc:tags';
const TAG_NAME_PATTERN = /^tc:tag:[\w-]{43}$/;
/** How long a listing outlasts its entry's lifetime until it is confirmed. */
const UNCONFIRMED_MS = 60_000;
const LISTINGS_PER_ROUND = 500;
const TAGS_PER_ROUND = 100;

/** A write that has tags. */
export interface TaggedWrite extends Tagging {
  name: string;
  id: string;
  ttlMs: number;
}

export class TagListings {
  constructor(private readonly keys: Keyspace) {}

  async mark(): Promise<number> {
    return Number(await this.keys.run('share', scripts.MARK, LOG_NAME));
  }

  /** Calls `store` unless the write is beaten, and says whether the entry stands. */
  async write(need: Need, write: TaggedWrite, store: () => Promise<boolean>): Promise<boolean> {
    let mayBeStored = false;
    try {
      await this.list(need, write);
      if (await this.isBeaten(write)) return false;
      mayBeStored = true;
      mayBeStored = await store();
    } catch (error) {
      if (error instanceof RefusedError || !(error as TierError).mayHaveArrived)
        mayBeStored = false;
      throw error;
    } finally {
      if (!mayBeStored) await this.unlist(write.name, write);
    }
    return mayBeStored && this.confirm(write);
  }

  async isListed(name: string, { id, tags }: Stamp): Promise<boolean> {
    const scores = await Promise.all(
      tags.map((tag) => this.keys.send('read', 'ZSCORE', nameOf(tag), listingOf(name, id))),
    );
    return scores.every((score) => Number(score ?? scripts.DOOMED) !== scripts.DOOMED);
  }

  /** For a write that is no longer stored. If this fails, an expiry or an audit does it. */
  async unlist(name: string, stamp: Stamp | undefined): Promise<void> {
    if (!stamp) return;
    const listing = listingOf(name, stamp.id);
    await Promise.allSettled(stamp.tags.map((tag) => this.unlistFrom(nameOf(tag), [listing])));
  }

  /** Announces even after a failure, since some entries may be gone. It is safe to repeat. */
  async invalidate(tags: CheckedTags, message: Buffer): Promise<void> {
    const { keys } = this;
    try {
      for (let first = 0; first < tags.length; first += TAGS_PER_ROUND) {
        const names = tags.slice(first, first + TAGS_PER_ROUND).map(nameOf);
        await keys.run('write', scripts.LOG, LOG_NAME, names);
        await allOrFirstFailure(names.map((name) => this.drain(name)));
      }
    } catch (error) {
      await keys.run('read', scripts.ANNOUNCE, LOG_NAME, [keys.channel, message]).catch(ignore);
      throw error;
    }
    await keys.run('write', scripts.ANNOUNCE, LOG_NAME, [keys.channel, message]);
  }

  /** Removes the key, if it is one of the index. A tag's entries go too, or none could find them. */
  async clearKey(name: string): Promise<void> {
    if (name === LOG_NAME) await this.keys.send('write', 'UNLINK', name);
    else if (TAG_NAME_PATTERN.test(name)) await this.drain(name);
  }

  private async list(need: Need, { name, id, tags, ttlMs }: TaggedWrite): Promise<void> {
    const args = [listingOf(name, id), ttlArgument(ttlMs + UNCONFIRMED_MS)];
    await allOrFirstFailure(
      tags.map(nameOf).map(async (tagName) => {
        const due = (await this.keys.run(need, scripts.LIST, tagName, args)) as Buffer[];
        await Promise.allSettled(due.map((listing) => this.audit(tagName, String(listing))));
      }),
    );
  }

  private async isBeaten({ mark, tags }: TaggedWrite): Promise<boolean> {
    if (mark === undefined) return false;
    const args = [String(mark), ...tags.map(nameOf)];
    return (await this.keys.run('read', scripts.IS_LOGGED_SINCE, LOG_NAME, args)) === 1;
  }

  /** Never fails: the entry is stored, and readers check its listings for themselves. */
  private async confirm({ name, id, tags, ttlMs, retraction }: TaggedWrite): Promise<boolean> {
    const [listing, ttl] = [listingOf(name, id), ttlArgument(ttlMs)];
    const answers = await Promise.all(
      tags.map((tag) =>
        this.keys.run('share', scripts.CONFIRM, nameOf(tag), [listing, ttl]).catch(ignore),
      ),
    );
    if (!answers.includes(0)) return true;
    await this.discard(listing, '', retraction).catch(ignore);
    return false;
  }

  private async audit(tagName: string, listing: string): Promise<void> {
    const [name, id] = partsOf(listing);
    const stamp = decodeStamp(await this.keys.run('read', scripts.STAMP, name));
    if (stamp?.id !== id) await this.unlistFrom(tagName, [listing]);
  }

  /**
   * A round that is not full has seen every listing. One more follows it, because a reload may have
   * made a new entry of a listed one before that could be discarded.
   */
  private async drain(tagName: string): Promise<void> {
    const most = [String(LISTINGS_PER_ROUND)];
    for (let roundsLeft = 2; roundsLeft > 0;) {
      const doomed = (await this.keys.run('write', scripts.DOOM, tagName, most)) as Buffer[];
      if (doomed.length === 0) return;
      const listings = doomed.map(String);
      await allOrFirstFailure(listings.map((listing) => this.discard(listing, tagName)));
      await this.keys.run('write', scripts.UNLIST, tagName, listings);
      if (listings.length < LISTINGS_PER_ROUND) roundsLeft--;
    }
  }

  /** Removes a write's entry, and its listings but for the one under `keptTagName`. */
  private async discard(listing: string, keptTagName: string, message?: Buffer): Promise<void> {
    const [name, id] = partsOf(listing);
    const args = message ? [id, this.keys.channel, message] : [id];
    const stamp = decodeStamp(await this.keys.run('write', scripts.DISCARD, name, args));
    const tags = stamp?.tags.filter((tag) => nameOf(tag) !== keptTagName) ?? [];
    await this.unlist(name, { id, tags });
  }

  /** A full server still takes this, since it only deletes. */
  private unlistFrom(tagName: string, listings: string[]): Promise<unknown> {
    return this.keys.run('read', scripts.UNLIST, tagName, listings);
  }
}

/** Of UTF-16, in which no two strings have the same bytes. */
function nameOf(tag: string): string {
  return `tc:tag:${createHash('sha256').update(tag, 'utf16le').digest('base64url')}`;
}

function listingOf(name: string, id: string): string {
  return `${name} ${id}`;
}

function partsOf(listing: string): [name: string, id: string] {
  return listing.split(' ') as [string, string];
}
