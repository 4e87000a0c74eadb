// What the controls do.
$("form").addEventListener("submit", (event) => {
  event.preventDefault();
  if (files.length && !$("text").value) checkFiles(files); else check();  // a file may have waited for a key or column
});
$("text").addEventListener("input", () => {
  forget();
  dropTable();
  files = [];
  loaded = null;
  $("file").value = "";
});
$("question").addEventListener("input", forget);
$("alpha").addEventListener("change", () => texts.length > 1 ? checkFiles(files) : forget());
$("field").addEventListener("change", () => files.length && checkFiles(files));
$("file").addEventListener("change", () => $("file").files.length && checkFiles($("file").files));
$("previous").addEventListener("click", () => step(passage - 1));
$("next").addEventListener("click", () => step(passage + 1));
$("save").addEventListener("click", saveReport);
$("save-text").addEventListener("click", () => download("text.txt", report.text));
$("signed").addEventListener("change", async () => {
  if ($("signed").files.length) await verify($("signed").files[0]);
  $("signed").value = "";  // so that the same report can be chosen for another text
});
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dropping", name === "dragover");
    if (name === "drop" && event.dataTransfer.files.length) {
      $("file").files = event.dataTransfer.files;
      checkFiles(event.dataTransfer.files);
    }
  });
}
// Varying the threshold would reveal the score that such a server keeps back.
$("alpha").disabled = server.verdictOnly === "true";
$("verifying").hidden = server.signs !== "true";
