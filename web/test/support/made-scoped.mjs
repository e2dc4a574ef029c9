// One issuer's evidence from a made log, built from docs/issuer-trees.md without the page's code.

import { createHash } from "node:crypto";
import { spell } from "../../src/audit/manifest.ts";
import { ISSUER, ORIGIN, partsOf, sequence, split } from "./made-log.mjs";
import { bytes, text, zip } from "./make.mjs";

const joined = (parts) => new Uint8Array(Buffer.concat(parts.map((part) => Buffer.from(part))));
const H = (...parts) => new Uint8Array(createHash("sha256").update(joined(parts)).digest());
const wide = (number) => bytes(number.toString(16).padStart(16, "0"), "hex");
const hex = (hash) => text(hash, "hex");
const NOTHING = new Uint8Array(32);

function treeRoot(leaves) {
  if (leaves.length < 2) return leaves.length === 0 ? H() : H([0], leaves[0]);
  const half = split(leaves.length);
  return H([1], treeRoot(leaves.slice(0, half)), treeRoot(leaves.slice(half)));
}

function frontier(leaves) {
  const whole = split(leaves.length + 1);
  return leaves.length === 0 ? [] : [hex(treeRoot(leaves.slice(0, whole))), ...frontier(leaves.slice(whole))];
}

function jointPath(leaves, indexes, offset = 0) {
  if (!indexes.some((index) => index >= offset && index < offset + leaves.length)) return [treeRoot(leaves)];
  if (leaves.length === 1) return [];
  const half = split(leaves.length);
  return [
    ...jointPath(leaves.slice(0, half), indexes, offset),
    ...jointPath(leaves.slice(half), indexes, offset + half),
  ];
}

/** The hash of a subtree of the map, and the path in it to `wanted`. A leaf sits where its `place` leads. */
function mapOf(leaves, wanted, depth = 0) {
  if (leaves.length < 2) return { hash: leaves[0]?.hash ?? NOTHING, path: [] };
  const side = ({ place }) => (place[depth >> 3] >> (7 - (depth & 7))) & 1;
  const halves = [0, 1].map((bit) =>
    mapOf(
      leaves.filter((leaf) => side(leaf) === bit),
      wanted,
      depth + 1,
    ),
  );
  const own = side(wanted);
  return { hash: H([1], halves[0].hash, halves[1].hash), path: [halves[1 - own].hash, ...halves[own].path] };
}

export class Scoped {
  /**
   * The log may `lie`: `places` and `changes` edit the issuer's, and with `twin` the edited leaf stands in the map
   * beside the true one.
   */
  constructor(log, issuer = ISSUER, lie = {}) {
    Object.assign(this, { log, issuer, digests: log.entries.map((entry) => H(entry)) });
    const documents = new Map(
      log.policies.map((index) => [index, JSON.parse(text(partsOf(log.entries[index]).payload))]),
    );
    const names = new Set([...documents.values()].flatMap(({ issuers = {} }) => Object.keys(issuers)));
    const leafOf = (name, { places = (all) => all, changes = (all) => all } = {}) =>
      mapLeaf(name, places(this.placesOf(name)), changes(this.changesOf(name, documents)));
    this.leaf = leafOf(issuer, lie);
    if (lie.twin) this.leaf.place = this.leaf.place.map((byte) => byte ^ 0x80);
    const others = [...names].filter((name) => lie.twin || name !== issuer).map((name) => leafOf(name));
    const { hash, path } = mapOf([this.leaf, ...others], this.leaf);
    const keysSequence = [...documents.values()].findLast((document) => document.log).sequence;
    const resets = log.resets.flatMap(({ entry, from, to }) => [entry, from, to].map(wide));
    const common = [...documents].filter(([, { notice }]) => notice && !notice.erased);
    const notices = common.map(([entry, { notice }]) => this.link(entry, notice, true));
    const root = H([2], wide(keysSequence), hash, ...resets);
    this.issuersRoot = notices.length > 0 ? H([3], root, chained(notices)) : root;
    this.header = (labels) => labels.set("issuers-root", this.issuersRoot);
    const { leaves, changes } = this.leaf;
    this.proof = {
      issuer,
      count: leaves.length,
      root: hex(treeRoot(leaves)),
      path: path.map(hex),
      keys_sequence: keysSequence,
      clock_resets: log.resets,
      changes,
      changes_path: jointPath(
        this.digests,
        [...changes, ...notices].map(({ entry }) => entry),
      ).map(hex),
      ...(notices.length > 0 && { notices }),
    };
  }

  placesOf(name) {
    const { entries, policies, heads } = this.log;
    return entries.flatMap((statement, index) => {
      const isOwn = !policies.includes(index) && partsOf(statement).issuer === name;
      return isOwn ? { index, statement, time: heads.find(({ size }) => size > index).time } : [];
    });
  }

  changesOf(name, documents) {
    return [...documents].flatMap(([entry, { issuers = {}, notice }]) => {
      if (notice?.erased?.issuer === name) return this.link(entry, notice, true);
      return name in issuers ? this.link(entry, issuers[name], Object.keys(issuers).length === 1) : [];
    });
  }

  link(entry, terms, isShown) {
    const statement = isShown ? text(this.log.entries[entry], "base64") : null;
    return { entry, digest: hex(this.digests[entry]), terms: JSON.stringify(terms), statement };
  }

  async head(options) {
    return (await this.log.sign(undefined, { header: this.header, ...options })).head;
  }

  /** What a monitor signs that computed these trees. */
  vouch(key, { type = "application/vnd.tallylog.vouch+json", ...claims } = {}) {
    const [size, root] = [this.digests.length, hex(treeRoot(this.digests))];
    const payload = { size, root, issuers_root: hex(this.issuersRoot), key: key.jwk, ...claims };
    return key.statementAbout(key.kid, ORIGIN, payload, [3n, type]);
  }

  record(attempt, outcome, proof = this.proof) {
    return this.log.record(attempt, outcome, {
      header: this.header,
      members: { version: 2, policy: [], issuer: proof },
    });
  }

  /** `shown` may edit the places that the pack has. */
  async pack({ start = 0, pageSize = 3, proof = this.proof, shown = (all) => all, vouches, ...options } = {}) {
    const { log, leaf } = this;
    const places = shown(leaf.places.slice(start));
    const pages = places.flatMap((_, at) => (at % pageSize === 0 ? [places.slice(at, at + pageSize)] : []));
    const pageItems = (page) => [
      joined(page.flatMap(({ index, time }) => [wide(index), wide(time)])),
      joined(
        jointPath(
          this.digests,
          page.map(({ index }) => index),
        ),
      ),
    ];
    const registered = ({ index, time }) =>
      Math.min(time, ...log.resets.filter(({ entry }) => entry > index).map(({ to }) => to));
    const timing = {
      bound: start > 0 ? places[0].index : undefined,
      registered: (index) => ({ latest: registered(places.find((place) => place.index === index)) }),
      sizeAt: (time) => (places.findLast((place) => registered(place) <= time)?.index ?? -1) + 1,
    };
    const range = { start, end: start + places.length };
    const files = await log.assemble(
      { issuer: this.issuer, ...options },
      {
        manifest: { version: 2, scoped: true, range, frontier: frontier(leaf.leaves.slice(0, start)) },
        entries: places.map(({ index, statement }) => [index, statement]),
        timing,
        files: {
          "head.cose": await this.head(),
          "issuer.json": bytes(spell(proof)),
          "places.cbor": sequence(pages.flatMap(pageItems)),
          "policy.cbor": new Uint8Array(),
          "heads.cbor": new Uint8Array(),
          ...(vouches && { "vouches.cbor": sequence(vouches) }),
        },
      },
    );
    return zip(files);
  }
}

function mapLeaf(name, places, changes) {
  const key = H("tallylog issuer", wide(ORIGIN.length), ORIGIN, name);
  const leaves = places.map(({ index, time, statement }) => joined([wide(index), wide(time), H(statement)]));
  return {
    place: key,
    hash: H([0], key, wide(leaves.length), treeRoot(leaves), chained(changes)),
    places,
    leaves,
    changes,
  };
}

function chained(links) {
  return links.reduce(
    (hash, { entry, digest, terms }) => H(hash, wide(entry), bytes(digest, "hex"), H(terms)),
    NOTHING,
  );
}
