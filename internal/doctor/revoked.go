package doctor

import (
	"maps"
	"slices"
	"time"
)

// checkRevocations lists them, so that an administrator sees that one has taken hold.
func (e *exam) checkRevocations() {
	const clockSlack = 10 * time.Minute
	c, revoked := e.Check("revoked"), e.config.Exec.Revoked
	for _, user := range slices.Sorted(maps.Keys(revoked)) {
		age, stamp := time.Since(revoked[user]), revoked[user].UTC().Format(time.RFC3339)
		switch {
		case age < -clockSlack:
			c.Add(warning, "the revocation of %s is dated %s, in the future, so even that user's new jobs are refused until then", user, stamp).
				Hint("if that is not meant, write the present time, %s, in [exec.revoked]", time.Now().UTC().Format(time.RFC3339))
		case e.knows("sign") && age.Seconds() > float64(e.config.Sign.MaxTTL):
			c.Add(ok, "what %s signed before %s is refused; by now sign.max-ttl refuses all of it too", user, stamp)
		default:
			c.Add(ok, "what %s signed before %s is refused", user, stamp)
		}
	}
	c.Conclude("no user's jobs are revoked")
}
