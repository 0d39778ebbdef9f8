// Uses every page of the console. cli/tests/store/console.rs starts the store, and describes it in the one argument.
//
// With CONSOLE_SCREENSHOTS set to a folder, it saves each page there at two widths, in light and dark.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { readFile, rm, writeFile } from "node:fs/promises";

import { Chromium, INSECURE_HOST } from "./chromium.mjs";
import { eventually, Person } from "./person.mjs";

const { url, scratch, markedUp, root, reader, leaver, madridPids } = JSON.parse(process.argv[2]);
const DOWNLOADS = `${scratch}/downloads`;
/** Just enough to go in two parts. */
const FILM = randomBytes((16 << 20) + 1000);

async function file(name, contents) {
  await writeFile(`${scratch}/${name}`, contents);
  return `${scratch}/${name}`;
}

async function signIn(person, { accessKey, secretKey }) {
  await person.types("Access key ID", accessKey);
  await person.types("Secret key", secretKey);
  await person.presses("Sign in");
}

async function download(person, name) {
  await person.presses("Download");
  const bytes = await eventually(`${name} is downloaded`, () => readFile(`${DOWNLOADS}/${name}`));
  await rm(`${DOWNLOADS}/${name}`);
  return bytes;
}

async function share(person) {
  await person.presses("Share");
  await person.presses("Make a link");
  const link = await person.reads("Link");
  await person.looksOver("link");
  await person.presses("Done");
  return link;
}

/** As someone with no key. */
async function follow(link) {
  const response = await fetch(link);
  assert.equal(response.status, 200);
  assert.match(response.headers.get("content-disposition"), /^attachment/);
  return Buffer.from(await response.arrayBuffer());
}

async function open(person, ...path) {
  for (const name of ["Buckets", ...path]) await person.presses(name);
}

async function signsIn(person) {
  // The handler would refuse a signature by this clock.
  const source = "{ const now = Date.now; Date.now = () => now() + 3 * 86_400_000; }";
  await person.tab.send("Page.addScriptToEvaluateOnNewDocument", { source });
  await person.visit(url);
  await signIn(person, { ...root, secretKey: "guess" });
  await person.sees("not this key's secret");
  await person.looksOver("sign-in");
  await signIn(person, root);
  await person.sees("All data is healthy", "paris", "berlin", "madrid");
  const kept = await person.evaluate(() => JSON.stringify([sessionStorage, localStorage, document.cookie]));
  assert.ok(!kept.includes(root.secretKey));
}

async function uploadsAndShares(person) {
  await person.presses("Buckets");
  await person.presses("New bucket");
  await person.types("Name", "photos");
  await person.ticks("Keep old versions");
  await person.presses("Create");
  await person.sees("Created photos", "Enabled");
  await person.looksOver("buckets");
  await person.presses("photos");
  await person.uploads(await file("film.bin", FILM), await file("notes.txt", "first"), await file("empty", ""));
  await person.sees("Uploaded 3 of 3 files", "16.8 MB");
  await person.presses("film.bin");
  await person.reloadsUntil("6 of 6 pieces can be read", "madrid-disk-1", /ETag\s+\w+-2/);
  const link = await share(person);
  await person.presses("Overview");
  // A link is busy for only one of the page's updates, which a slow test could miss.
  await person.evaluate(() => new MutationObserver(() => {
    window.sawTraffic ||= /B\/s/.test(document.querySelector(".link.busy")?.textContent);
  }).observe(document.body, { childList: true, subtree: true }));
  assert.ok((await follow(link)).equals(FILM));
  // A change of leader may lose the latest counts, so there is more traffic until some is seen.
  await eventually("the map shows the traffic", async () => {
    await (await fetch(link, { headers: { range: "bytes=0-999999" } })).arrayBuffer();
    return person.evaluate(() => window.sawTraffic);
  });
  await person.sees(/On disk: [\d.]+ MB saved/, /Written over links: [\d.]+ MB saved/);
  await person.looksOver("overview");
}

async function restores(person) {
  await open(person, "photos");
  await person.uploads(await file("notes.txt", "the second"));
  await person.sees("Uploaded notes.txt", "10 B");
  await person.presses("notes.txt");
  await person.presses("Restore");
  await person.sees("Restore this version?");
  await person.presses("Restore");
  await person.sees("Restored", "5 bytes");
  assert.equal(String(await download(person, "notes.txt")), "first");
  await person.looksOver("object");

  await person.presses("Delete");
  await person.sees("Delete notes.txt?");
  await person.presses("Delete");
  await person.sees("has been deleted");
  await person.presses("photos");
  assert.ok(!(await person.text()).includes("notes.txt"));
  await person.presses("Show deleted");
  await person.presses("notes.txt");
  await person.presses("Restore");
  await person.sees("Restore this version?");
  await person.presses("Restore");
  await person.sees("Restored", "5 bytes");
}

async function meetsAwkwardObjects(person) {
  await open(person, "test");
  await person.sees(markedUp, "encrypted on the client");
  await person.looksOver("folder");
  await person.uploads(await file("sealed.txt", "would replace it"));
  await person.sees("Replace this object?");
  await person.presses("Cancel");
  await person.presses("sealed.txt");
  await person.presses("Share");
  await person.sees(/Share sealed.txt\s+This object was encrypted on the client/);
  await person.looksOver("share");
  await person.presses("Cancel");
  await open(person, "test", markedUp);
  await person.sees(/x-amz-meta-note\s+<img/, /Tag: note\s+a tag/);
  await person.looksOver("marked-up");
  await open(person, "test", "odd/", "../", "a +%?#é");
  assert.equal(String(await follow(await share(person))), "odd bytes");
  assert.equal(String(await download(person, "a +%_#é")), "odd bytes");
}

async function turnsPages(person) {
  await open(person, "test", "many/");
  await person.sees("file-199");
  await person.presses("Next page");
  assert.deepEqual((await person.text()).match(/file-\d+/g), ["file-200"]);
  await person.types("Names that start with", "file-05");
  await person.presses("Find");
  await person.sees("file-059");
  assert.equal((await person.text()).match(/file-\d+/g).length, 10);

  await open(person, "history", "log");
  await person.presses("Older versions");
  await eventually("every version is listed once", async () =>
    await person.evaluate(() => document.querySelectorAll("tbody tr").length) === 101);
}

async function managesKeys(person) {
  await person.presses("Usage");
  await person.reloadsUntil(/photos\s+\d+\s+16.8 MB/, "madrid");
  await person.looksOver("usage");
  await person.presses("Keys");
  await person.presses("New key");
  await person.types("Name", "backup");
  await person.picks("Bucket", "p");
  await person.looksOver("new-key");
  await person.presses("Create");
  assert.ok(await person.reads("Secret key"));
  await person.presses("Done");
  await person.sees(markedUp, "photos: read");
  await person.presses("Rights of backup");
  await person.picks("Right", "o");
  await person.presses("Set");
  await person.sees("photos: owner");
  await person.looksOver("keys");
  await person.presses("Revoke backup");
  await person.sees("Revoke backup?");
  await person.presses("Revoke");
  await person.sees("Revoked backup");
  assert.ok(!(await person.text()).includes("photos"));
}

async function seesASiteDie(person) {
  await person.presses("Overview");
  madridPids.forEach((pid) => process.kill(pid, "SIGKILL"));
  await person.sees("madrid is down", "down: 0/2 nodes", "fewer pieces than it should");
  await person.looksOver("overview-down");
  await person.presses("Health");
  await person.sees("will survive less than intended", "One more lost node", "suspect", "not even one failure");
  await person.looksOver("health");
  await open(person, "photos", "film.bin");
  await person.reloadsUntil("4 of 6 pieces can be read");
  await person.looksOver("pieces");
  await person.presses("Sign out");
  await person.sees("Secret key");
  assert.equal(await person.evaluate(() => sessionStorage.length), 0);
}

/** Where the browser has no cryptography to offer, and does not say which site a request is from. */
async function onlyReadsOverPlainHttp(person) {
  await person.visit(`${url.replace("127.0.0.1", INSECURE_HOST)}#/keys`);
  await eventually("the page is not secure", () => person.evaluate(() => !isSecureContext));
  await signIn(person, reader);
  await person.presses("test");
  assert.doesNotMatch(await person.text(), /Overview|Keys|Usage/);
  await person.uploads(await file("refused.txt", "no"));
  await person.sees("Not allowed: s3:PutObject");
  await person.looksOver("refused");
  await person.presses("Buckets");
  assert.doesNotMatch(await person.text(), /photos/);
  await person.presses("Open by name");
  await person.types("Path", "photos");
  await person.presses("Open");
  await person.sees("may not list this folder");
}

async function losesItsKey(person) {
  await person.presses("Sign out");
  await signIn(person, leaver);
  await person.sees("Overview");
  await person.presses("Keys");
  await person.presses("Revoke leaver");
  await person.sees("Revoke leaver?");
  await person.presses("Revoke");
  await person.sees("its key was revoked", "Secret key");
  await signIn(person, root);
  await person.sees("New key");
}

const STEPS = [
  signsIn, uploadsAndShares, restores, meetsAwkwardObjects, turnsPages, managesKeys, losesItsKey, seesASiteDie,
  onlyReadsOverPlainHttp,
];

const tab = await Chromium.start(`${scratch}/profile`);
const person = new Person(tab, process.env.CONSOLE_SCREENSHOTS);
try {
  await person.begin(DOWNLOADS);
  for (const step of STEPS) await step(person);
  assert.deepEqual([...new Set(person.mishaps)], []);
} catch (error) {
  console.error("The page:", await person.text(), new Set(person.mishaps));
  throw error;
} finally {
  await tab.stop();
}
