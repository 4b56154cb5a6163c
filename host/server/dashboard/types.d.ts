// What the API answers, as `api.js` gives it, and what a page is given.

import type { Numeral } from "./json.js";

/** A user's value, with every digit and the order of its keys. */
export type Value = null | boolean | string | Numeral | Value[] | Map<string, Value>;

export interface Tenant {
  name: string;
  read_only: boolean;
}

export interface Visit {
  /** What follows the page's name in the address. */
  id: string;
  query: URLSearchParams;
  tenant: Tenant;
  /** Aborts when the user leaves. */
  signal: AbortSignal;
}

export type Page = (visit: Visit) => Promise<HTMLElement>;

export interface Deployment {
  name: string;
  version: number;
  digest: string;
  deployed: string;
}

export interface Workflow extends Deployment {
  description: string | null;
  inputs: Map<string, Value>;
}

export interface RunSummary {
  id: string;
  workflow: string;
  status: string;
  created: string;
  updated: string;
}

export interface Origin extends RunSummary {
  version: number | null;
  parent: string | null;
  inputs: Map<string, Value>;
  context: Map<string, Value>;
}

export interface Failure {
  code: string;
  message: string;
  details: Value;
}

export interface Run {
  id: string;
  workflow: string;
  status: string;
  result: Value;
  errors: (Failure & { step: string; phase: string; cured: boolean })[];
  outstanding: { step: string; why: string }[];
  outstanding_count: number;
  left: { step: string; why: string }[];
  left_count: number;
  settled: string[];
  waiting: { step: string; correlation_id: string | null }[];
  reason?: string;
}

export interface Period {
  started: string;
  ended: string | null;
}

export interface StepRow {
  step: string;
  last_event: string;
  seq: number;
  attempts: number;
  run: Period;
  rollback: Period | null;
  error: string | null;
  cured: boolean;
  settled: boolean;
  progress: { done: number; total: number | null } | null;
}

export interface StepPage {
  steps: StepRow[];
  total: number;
  /** By a step's path without its positions, how many had each event last. */
  shapes: Map<string, Map<string, Numeral>>;
  seq: number;
  truncated: boolean;
}

export interface StepEvent {
  seq: number;
  event: string;
  attempt: number;
  time: string;
  args?: Value;
  result?: Value;
  error?: Failure;
}

export interface Service {
  name: string;
  algorithm: string | null;
  targets: { state: string }[];
}

export interface StepHistory {
  events: StepEvent[];
  logs: { level: string; message: string }[];
  payload_schema: Value;
}

/** What the parts of a run's page share. */
export interface RunView {
  run: Run;
  origin: Origin;
  canWrite: boolean;
  signal: AbortSignal;
  /** The path of the step that is open, or empty. */
  step: string;
  /** Its shape, if it was chosen in the graph. */
  shape: string;
  select(step: string, shape?: string): void;
  /** Asks the server again at once. */
  refresh(): void;
}
