// Getting at the files that a reviewer chooses or drops.

/** @param {File} file */
async function bytesOf(file) {
  if (file.size > Number(settings.maxBytes)) {
    throw new Error(`it is larger than this page's ${MAX_MIB} MiB; use the wepa command`);
  }
  try {
    return await file.arrayBuffer();
  } catch {
    throw new Error("it was moved or changed after you chose it");
  }
}

/** The files that were not chosen before. @param {File[]} files @param {File[]} earlier */
function notAmong(files, earlier) {
  /** @param {File} file */
  const identity = (file) => `${file.size} ${file.lastModified} ${file.name}`;
  const known = new Set(earlier.map(identity));
  return files.filter((file) => !known.has(identity(file)));
}

/** A folder's entries in order. Hidden ones are passed over, as by `wepa detect`.
 * @param {FileSystemDirectoryEntry} folder */
async function entriesIn(folder) {
  const reader = folder.createReader();
  const entries = [];
  for (;;) {  // a browser gives a hundred at a time
    /** @type {FileSystemEntry[]} */
    const some = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (!some.length) return entries.sort((a, b) => byName.compare(a.name, b.name));
    entries.push(...some.filter((entry) => !entry.name.startsWith(".")));
  }
}

/** A file, or all files in a folder, each named by its path. @param {FileSystemEntry} entry
 * @returns {Promise<File[]>} */
async function filesUnder(entry) {
  if (entry.isDirectory) {
    const inner = await entriesIn(/** @type {FileSystemDirectoryEntry} */ (entry));
    return (await Promise.all(inner.map(filesUnder))).flat();
  }
  /** @type {File} */
  const file = await new Promise((resolve, reject) => /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject));
  return [new File([file], entry.fullPath.slice(1), { lastModified: file.lastModified })];
}

/** Call this within the drop's event, since a browser empties `transfer` after it.
 * @param {DataTransfer} transfer */
async function droppedFiles(transfer) {
  const items = [...transfer.items].filter((item) => item.kind === "file");
  const found = items.map((item) => {
    const entry = item.webkitGetAsEntry();
    return entry?.isDirectory ? filesUnder(entry) : item.getAsFile() ?? [];
  });
  return (await Promise.all(found)).flat();
}
