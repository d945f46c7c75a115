import { nearbyUuid } from "../../shared/base/ids.js";

test("new ids are distinct version 4 UUIDs, nearly all of which sort after the one before", () => {
  const ids = Array.from({ length: 40_000 }, nearbyUuid);
  const pattern = /^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/;
  expect(ids.filter((id) => !pattern.test(id))).toEqual([]);
  expect(new Set(ids).size).toBe(ids.length);
  const starts = ids.map((id) => id.slice(0, 8));
  // Three draws, each of which may wrap round once and begin anywhere.
  expect(starts.filter((start, at) => start < starts[at - 1]).length).toBeLessThanOrEqual(5);
  // Among so many random numbers of 32 bits, one pair in five such tests is alike.
  expect(new Set(starts).size).toBeGreaterThan(ids.length - 10);
});
