// An enum, which Node's own type stripping cannot run.
export enum Power {
  Square = 2,
}
