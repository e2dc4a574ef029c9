// Builds each page into one file under server/assets, where the binary takes it from.
// With --check it writes nothing, and fails if a committed page is stale.

import { createHash } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";

const PAGES = [
  { source: "verifier", asset: "verify.html", connect: "'none'" },
  { source: "dashboard", asset: "dashboard.html", connect: "'self'" },
];

async function bundle(path) {
  const options = {
    absWorkingDir: import.meta.dirname,
    entryPoints: [path],
    bundle: true,
    write: false,
    metafile: true,
  };
  const { outputFiles, metafile } = await build({ ...options, target: "es2022", minify: true, lineLimit: 500 });
  const foreign = Object.keys(metafile.inputs).find((input) => !input.startsWith("src/"));
  if (foreign) throw new Error(`a page may hold only this project's code, not ${foreign}`);
  return `\n${outputFiles[0].text}`;
}

async function assemble({ source, connect }) {
  const [script, style] = await Promise.all([bundle(`src/${source}/main.ts`), bundle(`src/${source}/style.css`)]);
  const hash = (text) => `'sha256-${createHash("sha256").update(text).digest("base64")}'`;
  const policy = [
    "default-src 'none'",
    `script-src ${hash(script)}`,
    `style-src ${hash(style)}`,
    `connect-src ${connect}`,
    "img-src data:",
    "base-uri 'none'",
    "form-action 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ];
  const parts = {
    origin: "<!-- Built from Tallylog's web/ folder by `npm run build`, which gives these same bytes. Do not edit. -->",
    policy: `<meta http-equiv="Content-Security-Policy" content="${policy.join("; ")}">`,
    style: `<style>${style}</style>`,
    script: `<script>${script}</script>`,
  };
  const page = readFileSync(join(import.meta.dirname, "src", source, "page.html"), "utf8");
  return page.replace(/<!-- (origin|policy|style|script) -->/g, (_, part) => parts[part]);
}

for (const page of PAGES) {
  const [path, html] = [join(import.meta.dirname, "../server/assets", page.asset), await assemble(page)];
  if (!process.argv.includes("--check")) writeFileSync(path, html);
  else if (readFileSync(path, "utf8") !== html) {
    console.error(`server/assets/${page.asset} is stale; run \`npm run build\` in web/ and commit it`);
    process.exitCode = 1;
  }
}
