# R's side of analysis.py: lmerTest for one marker, and glmmTMB on stacked rows for two.
# R does less than we do: lme4 has no prediction limits, and glmmTMB no Kenward-Roger test.
given <- commandArgs(TRUE)
markers <- tail(given, -3)
stacked <- length(markers) > 1
times <- list()
step <- function(name, work) {
  times[[name]] <<- system.time(suppressMessages(suppressWarnings(work)), gcFirst = FALSE)[["elapsed"]]
}

suppressMessages(library(if (stacked) "glmmTMB" else "lmerTest", character.only = TRUE))
visits <- read.csv(given[1])
long <- visits[rep(seq_len(nrow(visits)), length(markers)), ]
long$marker <- rep(markers, each = nrow(visits))
long$value <- log(unlist(visits[markers]))
times$start <- proc.time()[["elapsed"]]

model <- function(terms, reml) {
  if (!stacked) return(lmer(reformulate(c(terms, "(year | id)"), "value"), long, REML = reml))
  right <- c("0", "marker", paste0("marker:(", terms, ")"), "(0 + marker + marker:year | id)")
  glmmTMB(reformulate(right, "value"), long, dispformula = ~ 0 + marker, REML = reml)
}
candidates <- paste("year", c("+", "+", "*"), given[2], c("", "+", "+"), c("", given[3], given[3]))
for (at in 1:3) step(c("fit", "covariate", "interaction")[at], {
  full <- model(candidates[at], TRUE)
  capture.output(print(summary(full)))
})
step("compare", for (terms in candidates) logLik(model(terms, FALSE)))
step("effects", ranef(full, condVar = TRUE))
first <- long[ave(long$id, long$marker, FUN = seq_along) <= 20, ]
step("predict", if (stacked) predict(full, first, se.fit = TRUE) else predict(full, first))
if (!stacked) step("Kenward-Roger", summary(full, ddf = "Kenward-Roger"))
writeLines(jsonlite::toJSON(c(times, deviance = -2 * c(logLik(full))), auto_unbox = TRUE, digits = NA))
