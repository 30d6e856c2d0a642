// Changes to the cluster's members.

import { ApiError, call } from "../lib/api.js";
import { field, textField } from "../lib/fields.js";
import * as parse from "../lib/parse.js";

/** @returns {Question} */
export function addNode() {
  const id = field("id", "Node id", parse.whole, { required: true });
  const address = textField("address", "Address", { example: "HOST:PORT", required: true });
  return {
    title: "Add a node",
    text: "Start its controller with --join first. It becomes a learner, which has no vote.",
    fields: [id, address],
    confirm: "Add",
    async run() {
      await call("POST /v1/nodes/{id}", {
        id: id.need(),
        change: "CHANGE_ADD",
        address: address.need(),
      });
      return "The node is added as a learner.";
    },
  };
}

/**
 * @param {number} id
 * @returns {Question}
 */
export function promoteNode(id) {
  return {
    title: `Promote node ${id}`,
    text: "It gets a vote once it has caught up.",
    confirm: "Promote",
    async run() {
      await call("POST /v1/nodes/{id}", { id, change: "CHANGE_PROMOTE" });
      return `Node ${id} is a voter.`;
    },
  };
}

/**
 * @param {number} id
 * @returns {Question}
 */
export function removeNode(id) {
  return {
    title: `Remove node ${id}`,
    text: "This is refused if it would leave no live majority. Stop its process afterwards.",
    confirm: "Remove",
    async run() {
      await call("POST /v1/nodes/{id}", { id, change: "CHANGE_REMOVE" });
      return `Node ${id} is removed.`;
    },
  };
}

/**
 * @param {number} to
 * @returns {Question}
 */
export function handOver(to) {
  return {
    title: `Hand over to node ${to}`,
    text: "It becomes the leader. Traffic goes on, and the charts start again.",
    confirm: "Hand over",
    async run() {
      const send = () => call("POST /v1/hand-over", { to });
      // A node that relays the call gives it up when the leader changes. The repeat changes nothing.
      const { leader_id } = await send().catch((error) => {
        if (error instanceof ApiError && error.isUncertain) return send();
        throw error;
      });
      return `Node ${leader_id} is the leader.`;
    },
  };
}
