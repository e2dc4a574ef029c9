/** Something is wrong with the evidence or the keys. Any other error means that no verdict was reached. */
export class Fault extends Error {}

export function fail(message: string): never {
  throw new Fault(message);
}

export function ensure(holds: unknown, message: string): asserts holds {
  if (!holds) fail(message);
}

/** What `work` gives, or the fault that it found. Other errors go on up. */
export async function attempt<T>(work: () => T | Promise<T>): Promise<T | Fault> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof Fault) return error;
    throw error;
  }
}

/** What `work` gives, or nothing if it finds a fault. */
export function unlessFault<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (error instanceof Fault) return undefined;
    throw error;
  }
}

/** Runs `work`, and says where any fault lies. */
export async function within<T>(place: string, work: () => T | Promise<T>): Promise<T> {
  const result = await attempt(work);
  return result instanceof Fault ? fail(`${place}: ${result.message}`) : result;
}
