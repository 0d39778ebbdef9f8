// An object's versions, and bringing an old one back.

import { allowing, call, s3, versionId } from "./api.js";
import { ask } from "./dialog.js";
import { actions, badge, banner, button, card, changed, h, route, table } from "./dom.js";
import { size, time } from "./format.js";
import { pathOf } from "./signer.js";

const PAGE_ENTRIES = 100;
const STORAGE_CLASS = "x-amz-storage-class";
const ENCRYPTION = "x-amz-server-side-encryption";
const KMS_KEY = "x-amz-server-side-encryption-aws-kms-key-id";

/** Copies a version over its own key. */
async function copyToTop(name, id) {
  const path = pathOf(name);
  const old = await s3("HEAD", path, { query: { versionId: id } });
  // A copy has neither its source's class nor its KMS key unless it names them. Any other object says `AES256`, and
  // naming that would override the bucket's default key.
  const kept = old.getResponseHeader(KMS_KEY) ? [STORAGE_CLASS, ENCRYPTION, KMS_KEY] : [STORAGE_CLASS];
  const restated = kept.map((header) => [header, old.getResponseHeader(header)]).filter(([, value]) => value);
  await s3("PUT", path, { headers: { ...Object.fromEntries(restated), "x-amz-copy-source": `${path}?versionId=${id}` } });
}

/** Where versioning is suspended the copy becomes the version `null`, in place of any that there is. */
async function restore(name, entry, hasNull) {
  const when = time(entry.modifiedMs);
  const done = await ask({
    heading: "Restore this version?",
    verb: "Restore",
    isDestructive: hasNull,
    fields: [
      h("p", {}, `A copy of the version of ${when} is written as the current one.`),
      hasNull && banner("warn", "If this bucket's versioning is suspended, that replaces the version null for good."),
    ],
    submit: () => copyToTop(name, versionId(entry.version)),
  });
  if (done) changed(`Restored the version of ${when}.`);
}

const isNullObject = (entry) => !entry.version.Stamp && !entry.deleteMarker;

function row(name, shownId, entry, hasNull) {
  const id = versionId(entry.version);
  const label = h("code", {}, id);
  const isLink = !entry.deleteMarker && id !== shownId;
  return [
    [
      isLink ? h("a", { href: route("object", { ...name, version: id }) }, label) : label,
      entry.deleteMarker ? badge("bad", "deleted") : entry.latest && badge("good", "current"),
    ],
    !entry.deleteMarker && size(entry.size),
    time(entry.modifiedMs),
    !entry.latest && !entry.deleteMarker
      && actions(button("Restore", () => restore(name, entry, hasNull), { "aria-label": `Restore ${id}` })),
  ];
}

/** A key sorts before all that it is a prefix of, so its versions are the start of that listing. */
async function pageAfter(name, last, signal) {
  const page = { bucket: name.bucket, prefix: name.key, delimiter: "/", after: last?.key ?? "", limit: PAGE_ENTRIES };
  const { entries, next } = await call("object.versions", { page, after_version: last?.version }, { signal });
  return { entries: entries.filter((entry) => entry.key === name.key), hasMore: next === name.key };
}

/** Nothing, if the key may not list versions or the object never had any. */
export async function versionsCard(name, shownId, signal) {
  const first = await pageAfter(name, undefined, signal).catch(allowing("Denied"));
  if (!first?.entries.some((entry) => entry.version.Stamp)) return null;
  const list = h("div", {});
  const draw = (entries, hasMore) => {
    const showOlder = async () => {
      const older = await pageAfter(name, entries.at(-1), signal);
      draw([...entries, ...older.entries], older.hasMore);
      list.querySelectorAll("tbody tr")[entries.length]?.querySelector("a")?.focus();
    };
    const hasNull = entries.some(isNullObject);
    list.replaceChildren(
      table(["Version", ">Size", ">Written", ""], entries.map((entry) => row(name, shownId, entry, hasNull))),
      actions(hasMore && button("Older versions", showOlder)),
    );
  };
  draw(first.entries, first.hasMore);
  return card("Versions", list);
}
