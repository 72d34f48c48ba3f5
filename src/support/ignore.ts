/** For a promise whose failure changes nothing, or a callback that has nothing to do. */
export function ignore(): void {}
