package doctor

import (
	"maps"
	"slices"
	"strconv"
	"time"

	"imp/internal/doctor/provenance"
	"imp/internal/node/account"
)

// checkRevocations lists them, so that an administrator sees that one has taken hold.
func (e *exam) checkRevocations() {
	const clockSlack = 10 * time.Minute
	c, revoked := e.Check("revoked"), e.config.Exec.Revoked
	for _, user := range slices.Sorted(maps.Keys(revoked)) {
		r := revoked[user]
		if r.Always || !r.Before.IsZero() {
			e.checkRevokedName(user)
		}
		age, stamp := time.Since(r.Before), r.Before.UTC().Format(time.RFC3339)
		switch {
		case r.Always:
			c.Add(ok, "%s is barred, so all that user's jobs are refused%s", user, whose(user))
		case r.Before.IsZero(): // it is false
		case age < -clockSlack:
			now := time.Now().UTC().Format(time.RFC3339)
			c.Add(warning, "the revocation of %s is dated %s, in the future, "+
				"so even that user's new jobs are refused until then", user, stamp).
				Hint("in [exec.revoked], write true to bar the user, or else the present time, %s", now)
		case e.knows("sign") && age.Seconds() > float64(e.config.Sign.MaxTTL):
			c.Add(ok, "what %s signed before %s is refused; by now sign.max-ttl refuses all of it too", user, stamp)
		default:
			c.Add(ok, "what %s signed before %s is refused%s", user, stamp, whose(user))
		}
	}
	c.Conclude("no user's jobs are revoked")
}

// whose lets an administrator see a mistyped uid. One with no account is no fault, since accounts get deleted.
func whose(key string) string {
	uid, err := strconv.ParseUint(key, 10, 32)
	if err != nil {
		return ""
	}
	user, err := account.ByID(uint32(uid))
	if err != nil {
		return "; no account here has that uid"
	}
	return "; that uid is " + user.Name + "'s"
}

// checkRevokedName accepts any name of the user's, as the monitor does.
func (e *exam) checkRevokedName(key string) {
	if _, err := strconv.ParseUint(key, 10, 32); err == nil {
		return
	}
	c, file := e.Check("exec"), e.keyOrigin(provenance.Key("exec", "revoked", key))
	if user, err := account.ByName(key); err != nil {
		checkName(c, file, "exec.revoked", key)
	} else {
		steerToUID(c, file, user, key)
	}
}
