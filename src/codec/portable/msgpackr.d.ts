/** This build of msgpackr ships without types of its own. */
declare module 'msgpackr/index-no-eval' {
  export { Packr, RESET_BUFFER_MODE, Unpackr } from 'msgpackr';
}
