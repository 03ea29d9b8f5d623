# Writes unbalanced.json. Run it in this folder.
library(lmerTest)
set.seed(4)
n <- 90
data <- data.frame(g = sample(14, n, TRUE), x = round(rnorm(n, 2), 2), b = sample(c("p", "q", "r"), n, TRUE, c(5, 3, 2)))
data$a <- c("u", "v", "w")[sample(c(1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 3, 3, 3))][data$g]
data$y <- round(rnorm(14)[data$g] + 0.3 * data$x + (data$b == "q") + rnorm(n), 3)
formula <- "y ~ a * b + x * b + (1 | g)"
fit <- lmer(formula, data)
tables <- list()
for (type in 2:3) for (method in c("Satterthwaite", "Kenward-Roger")) {
  table <- anova(fit, type = type, ddf = method)
  tables[[length(tables) + 1]] <- list(type = type, df = tolower(method), statistic = table$F, df_den = table$DenDF)
}
splines <- list(bs = unname(fixef(lmer(y ~ splines::bs(x, df = 5) + (1 | g), data))),
                ns = unname(fixef(lmer(y ~ splines::ns(x, df = 3) + (1 | g), data))))
jsonlite::write_json(list(formula = formula, data = as.list(data), tables = tables, splines = splines),
                     "unbalanced.json", digits = 8, auto_unbox = TRUE)
