// Saving a report, and verifying a signed one.

function download(name, content) {
  const link = Object.assign(document.createElement("a"), {
    href: URL.createObjectURL(new Blob([content], { type: "application/octet-stream" })),
    download: `watermark-${name.replace(".", `-${report.text_sha256.slice(0, 12)}.`)}`,
  });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

function saveReport() {
  if (report.result.report) download("report.jws", report.result.report);
  else download("report.json", JSON.stringify(report, null, 2));
}

function verify(file) {
  return attempt("Verifying…", "The report is not verified", async () => {
    const hashes = [];
    for (const content of [wellFormed(loaded?.text ?? $("text").value), ...files]) {
      hashes.push((await post("page/digest", content)).sha256);
    }
    const { problem, claims } = await post("page/verify", JSON.stringify({ report: await file.text(), hashes }));
    if (problem) throw new Error(`${file.name}: ${problem}.`);
    const { result, detector, input } = claims;
    show(OUTCOMES[result.outcome][1], `Verified report: ${verdictOf(result).toLowerCase()}`,
      "This service signed the report, and it is about this text.", result.note ?? "");
    showFacts({
      "Key": result.key_id && keyLabel(result),
      "Part of the file": input.part,
      "SHA-256 of the text": input.sha256,
      "Checked": `${claims.time}, by ${detector.name} (${detector.software} ${detector.version})`,
      "False match rate": rateOf(claims.settings.alpha),
    });
  });
}
