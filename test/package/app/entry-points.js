// Imports the entry points that need no peer, in a project that has none installed.
import 'threadcache';
import 'threadcache/keyv';
import 'threadcache/metrics';
import 'threadcache/register';
import 'threadcache/testing';
import 'threadcache/tiered';

console.log('loaded');
