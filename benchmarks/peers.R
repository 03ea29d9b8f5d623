# Fit one model with one R package, and print the seconds and deviances as JSON.
# The argument is a JSON job from peers.py. Loading the package and the data is not timed.
job <- jsonlite::fromJSON(commandArgs(TRUE))
suppressMessages(library(job$package, character.only = TRUE))

fit <- function(data) switch(job$package,
  lme4 = lmer(as.formula(job$formula), data, REML = FALSE),
  glmmTMB = if (!is.null(job$mmrm)) glmmTMB(as.formula(job$formula), data, dispformula = ~ 0, REML = TRUE) else glmmTMB(as.formula(job$formula), data, dispformula = ~ 0 + response, REML = FALSE),
  nlme = if (!is.null(job$ar1)) lme(as.formula(job$fixed), data, as.formula(job$random),
                                    corAR1(form = as.formula(job$ar1)), method = "ML") else lme(as.formula(job$fixed), data, method = "ML",
             random = setNames(list(pdLogChol(as.formula(job$random))), job$group),
             weights = varIdent(form = ~ 1 | response),
             control = lmeControl(maxIter = 500, msMaxIter = 500, msMaxEval = 2000, returnObject = TRUE)))

seconds <- deviance <- c()
for (file in job$files) {
  data <- read.csv(file, stringsAsFactors = TRUE)
  for (group in job$groups) data[[group]] <- factor(data[[group]])
  took <- system.time(suppressMessages(suppressWarnings({
    model <- fit(data)
    table <- coef(summary(model))
  })))
  if (job$bootstrap > 0) {
    model <- lmer(as.formula(job$formula), data)
    estimates <- function(refit) c(fixef(refit), as.data.frame(VarCorr(refit))$sdcor)
    took <- system.time(suppressMessages(suppressWarnings(bootMer(model, estimates, job$bootstrap, seed = 1))))
  }
  seconds <- c(seconds, took[["elapsed"]])
  # glmmTMB withholds the log likelihood when its Hessian is not positive definite.
  deviance <- c(deviance, if (job$package == "glmmTMB") 2 * model$fit$objective else -2 * c(logLik(model)))
}
cat(jsonlite::toJSON(list(seconds = seconds, deviance = deviance), digits = 10), "\n")
