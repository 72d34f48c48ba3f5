/** A node on the search's path, and the edges from it that are left to follow. */
interface Visit {
  node: number;
  /** The earliest node, by order of discovery, that it is known to reach and be reached from. */
  lowLink: number;
  targets: number[];
}

/**
 * Numbers the strongly connected components of all that `roots` lead to: two nodes get one number
 * just if each leads to the other. Tarjan's algorithm, with a stack of its own for long chains.
 */
export function componentsOf(
  roots: Iterable<number>,
  targetsOf: (node: number) => number[],
): Map<number, number> {
  const components = new Map<number, number>();
  const order = new Map<number, number>();
  const unassigned: number[] = [];
  const path: Visit[] = [];
  const discover = (node: number): void => {
    path.push({ node, lowLink: order.size, targets: targetsOf(node) });
    order.set(node, order.size);
    unassigned.push(node);
  };
  for (const root of roots) {
    if (!order.has(root)) discover(root);
    for (let visit; (visit = path.at(-1));) {
      const target = visit.targets.pop();
      if (target !== undefined) {
        const discovered = order.get(target);
        if (discovered === undefined) discover(target);
        else if (!components.has(target)) visit.lowLink = Math.min(visit.lowLink, discovered);
        continue;
      }
      path.pop();
      if (visit.lowLink === order.get(visit.node)) {
        const members = unassigned.splice(unassigned.lastIndexOf(visit.node));
        for (const member of members) components.set(member, visit.lowLink);
      }
      const parent = path.at(-1);
      if (parent) parent.lowLink = Math.min(parent.lowLink, visit.lowLink);
    }
  }
  return components;
}
