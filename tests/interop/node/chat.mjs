// Calls OPENAI_BASE_URL with OpenAI's own client, and prints what each call gave.
import OpenAI, { toFile } from "openai";

const client = new OpenAI({ apiKey: "none" });
const asking = (content) => ({ model: "m", messages: [{ role: "user", content }] });

async function streamed(content, { leave = false } = {}) {
  let text = "";
  for await (const chunk of await client.chat.completions.create({ ...asking(content), stream: true })) {
    const { content, refusal } = chunk.choices[0].delta;
    text += content ?? refusal ?? "";
    if (leave) break;
  }
  return text;
}

const calls = {
  async whole() {
    const { data, response } = await client.chat.completions.create(asking("Hello")).withResponse();
    return [data.choices[0].message.content, response.headers.get("tallylog-attempt")];
  },
  refused: () => streamed("Something forbidden"),
  left: () => streamed("stall", { leave: true }),
  cut: () => streamed("break off"),
  retried: () => client.chat.completions.create(asking("busy")),
  responses: async () => (await client.responses.create({ model: "m", input: "Hello" })).output_text,
  edit: async () => client.images.edit({ prompt: "Hello", image: await toFile(Buffer.from("pixels"), "a.png") }),
  batch: () => client.batches.create({ input_file_id: "f", endpoint: "/v1/responses", completion_window: "24h" }),
};

const results = {};
for (const [name, call] of Object.entries(calls)) {
  results[name] = await call().catch((error) => ({ threw: error.code ?? true }));
}
console.log(JSON.stringify(results));
