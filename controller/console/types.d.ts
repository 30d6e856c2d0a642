// The console's own types. `api.d.ts` has those of the API.

/** A child that is false, null, undefined or empty is left out. */
type Child = Node | string | false | null | undefined;
type Tone = "good" | "warn" | "bad" | "faint";
type Field<Value> = import("./lib/fields.js").Field<Value>;
type Question = import("./lib/dialog.js").Question;

interface Session {
  token: string;
  identity: string;
  read_only: boolean;
}

interface View {
  /** Absent: the page's title. */
  heading?: HTMLElement;
  nodes: Node[];
  /** Loads what the page shows. It must leave the page's inputs alone. */
  refresh?: () => Promise<void>;
  /** It is refreshed only when it is opened, and when the user changes something. */
  isStill?: boolean;
}
