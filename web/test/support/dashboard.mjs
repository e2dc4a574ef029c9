// What the tests of the dashboard share.

import { newPage } from "./browser.mjs";
import { Log } from "./log.mjs";

export const card = (page, title) =>
  page.locator("section", { has: page.getByRole("heading", { name: title, exact: true }) });
export const sees = (where, words) => where.getByText(words).first().waitFor();
export const tile = (page, name) => page.locator(".tiles > div", { hasText: name }).locator("dd");

export async function started(context, args) {
  const log = await Log.start(args);
  context.after(log.stop);
  return log;
}

export async function visit(context, url) {
  const page = await newPage(context);
  await page.goto(url);
  return page;
}
