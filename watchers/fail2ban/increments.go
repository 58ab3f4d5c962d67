package fail2ban

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"time"
)

// maxIncrements is how many later bans are worked out. All after those are as long as the last.
const maxIncrements = 64

// cappedCount is the one condition that stock formulas have.
var cappedCount = regexp.MustCompile(`ban\.Count\s+if\s+ban\.Count\s*<\s*20\s+else\s+20`)

// readIncrements works out the second ban's length, the third's and so on.
func (j *jailReader) readIncrements() {
	if !j.flag("bantime.increment") || j.BanTime <= 0 {
		return
	} else if j.memory == 0 {
		j.note("bantime.increment: fail2ban keeps no database here, so bans do not grow")
		return
	}
	limit := longest
	if j.get("bantime.maxtime") != "" {
		limit = j.time("bantime.maxtime", "")
	}
	lengths := make([]time.Duration, maxIncrements)
	for i := len(lengths) - 1; i >= 0; i-- {
		seconds, err := j.increment(i + 1)
		if err != nil {
			j.note("%v, so bans do not grow", err)
			return
		}
		// No ban is longer than a later one, since fail2ban may have counted more of them than we have.
		limit = min(limit, fromSeconds(seconds))
		lengths[i] = max(limit, j.BanTime)
	}
	j.Increments, j.Memory = lengths, j.memory
	if j.get("bantime.rndtime") != "" {
		j.note("bantime.rndtime: no random time is added")
	}
	if j.flag("bantime.overalljails") {
		j.note("bantime.overalljails: only this jail's earlier bans make the next one longer")
	}
}

func (j *jailReader) increment(earlierBans int) (seconds float64, err error) {
	factor, err := evaluate(cmp.Or(j.get("bantime.factor"), "1"), nil)
	if err != nil {
		return 0, fmt.Errorf("bantime.factor: %w", err)
	}
	key, formula := "bantime.formula", "ban.Time * banFactor * pow(2, min(ban.Count, 20))"
	if multipliers := strings.Fields(j.get("bantime.multipliers")); len(multipliers) > 0 {
		key, formula = "bantime.multipliers", "ban.Time * banFactor * "+multipliers[min(earlierBans, len(multipliers)-1)]
	} else if own := j.get(key); own != "" {
		formula = cappedCount.ReplaceAllString(own, "min(ban.Count, 20)")
	}
	seconds, err = evaluate(formula, map[string]float64{"ban.Time": j.BanTime.Seconds(), "ban.Count": float64(earlierBans), "banFactor": factor})
	if err != nil {
		return 0, fmt.Errorf("%s: %w", key, err)
	}
	return seconds, nil
}
