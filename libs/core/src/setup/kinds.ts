// Imported as `kind`, so that a description reads `ttl: kind.duration()`.
export {
  group,
  lenient,
  list,
  oneOrMore,
  orCode,
  orFalse,
  table,
  unless,
} from './compound-kinds.js';
export {
  address,
  choice,
  code,
  count,
  duration,
  exactName,
  flag,
  harmlessFlag,
  httpName,
  name,
  path,
  secret,
  size,
  strictFlag,
  timer,
  warnIfSeveral,
} from './value-kinds.js';
