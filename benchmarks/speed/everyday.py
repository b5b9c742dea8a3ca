"""An ordinary analysis of 1,384 patients, for `processes.py` to time. `everyday.R` is its peer."""

import jaxcr

data, new = jaxcr.datasets.mgus2(), {"age": [60, 80], "sex": ["F", "M"]}
by_sex, model = "Surv(time, event) ~ sex", "Surv(time, event) ~ age + sex"

curves = jaxcr.cuminc(by_sex, data)
curves.tidy(), curves.at([60, 120]).tidy(), curves.contrast(120).tidy()
tests = jaxcr.gray_test(by_sex, data)
cox = jaxcr.cox(model, data)
cox.tidy(), cox.check_proportional(), cox.predict(new, [60, 120]).tidy()
wider = jaxcr.cox(model + " + dxyr", data).tidy()
gray = jaxcr.fine_gray(model, data)
gray.tidy(), jaxcr.fine_gray(model + " + dxyr", data).tidy(), gray.predict(new, [60, 120]).tidy()
cox.standardize("sex", [120]).contrast(120).tidy()
weights = jaxcr.iptw("sex ~ age + dxyr", data)
weighted = jaxcr.cuminc(by_sex, data, weights=weights).contrast(120).tidy()
print(*tests["statistic"], *wider["estimate"], *gray.coef, *weighted["estimate"])
