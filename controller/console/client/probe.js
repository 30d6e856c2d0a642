// Sends probes along a reservation, and shows what became of them.

import { call } from "../lib/api.js";
import { openDialog } from "../lib/dialog.js";
import { html, update } from "../lib/dom.js";
import { Form, submitButton } from "../lib/form.js";
import { delay, percent } from "../lib/format.js";
import { table } from "../lib/table.js";

/** @param {string} id */
async function probeOnce(id) {
  const { sent, latencies_us } = await call("POST /v1/paths/{id}/ping", { id });
  const { hops } = await call("POST /v1/paths/{id}/trace", { id });
  const median = latencies_us.toSorted((a, b) => a - b)[latencies_us.length >> 1];
  const took = median === undefined ? "" : ` The median took ${delay(median)}.`;
  return [
    html("p", {}, `${latencies_us.length} of ${sent} probes arrived.${took}`),
    table({
      name: "Hops",
      rows: hops,
      columns: {
        Pathlet: (it) => it.pathlet.id,
        Advertised: (it) => delay(it.pathlet.latency_us),
        Measured: (it) => delay(it.measured_latency_us),
        Loss: (it) => percent(it.measured_loss),
        "From here to the end": (it) => delay(it.to_egress_us) || "lost",
      },
    }),
  ];
}

/** @param {string} id */
export function probe(id) {
  openDialog("Ping and trace", (close) => {
    const result = html("div", { role: "status", class: "preview" });
    const run = async () => update(result, ...(await probeOnce(id)));
    const form = new Form([], run);
    form.run(run);
    const back = html("button", { type: "button", click: close }, "Back");
    return form.layout(result, form.buttons(submitButton("Probe again"), back));
  });
}
