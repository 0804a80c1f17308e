package gateway

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"imp/internal/cli"
	"imp/internal/envelope"
	"imp/internal/monitor/policy"
	"imp/internal/munge"
	"imp/internal/node/account"
)

// A Verdict is the answer to an authentic J. The signature covers all but Name.
type Verdict struct {
	User   uint32          `json:"user"`
	Name   string          `json:"name,omitempty"` // on the gateway's host, if the uid has one
	Signed time.Time       `json:"signed"`
	Digest string          `json:"digest"`
	Claims envelope.Claims `json:"claims"`
}

func (g *Gateway) verify(c *call) (answer, error) {
	in, err := cli.ParseInput(c.body)
	if err != nil {
		return answer{}, &problem{http.StatusBadRequest, err.Error()}
	}
	now := time.Now()
	verdict, err := c.settings.authentic(in.J, now)
	if errors.Is(err, munge.ErrUnavailable) {
		return answer{}, g.unavailable(err, "munged is unavailable")
	} else if err != nil {
		return answer{}, &problem{http.StatusUnprocessableEntity, err.Error()}
	}
	if verdict.Name, err = g.names.Lookup(verdict.User); err != nil {
		return answer{}, g.unavailable(err, "the user database is unavailable")
	}
	if err := c.settings.inForce(verdict, now); err != nil {
		return answer{}, &problem{http.StatusUnprocessableEntity, err.Error()}
	}
	g.log.LogAttrs(c.Context(), slog.LevelInfo, "verified",
		slog.String("client", c.client), slog.Uint64("user", uint64(verdict.User)), slog.String("digest", verdict.Digest))
	return jsonAnswer(verdict)
}

// unavailable keeps the cause, which names this host's files, for the log.
func (g *Gateway) unavailable(cause error, reason string) error {
	g.log.Error(reason, "reason", cause)
	return tryAgain(reason)
}

func (s *Settings) authentic(j []byte, now time.Time) (Verdict, error) {
	parsed, err := envelope.Parse(j)
	if err != nil {
		return Verdict{}, err
	}
	if parsed.Mechanism == envelope.None { // even where the site allows it
		return Verdict{}, fmt.Errorf("header mechanism=%s not allowed: it proves nothing of the signer", envelope.None)
	}
	proof, err := s.IMP.Sign.Verifier(s.realm(), 0).Verify(parsed, now)
	if err != nil {
		return Verdict{}, err
	}
	claims, err := parsed.Claims()
	return Verdict{User: proof.UserID, Signed: proof.Signed, Digest: proof.Digest.String(), Claims: claims}, err
}

// inForce makes those of the IMP's checks that do not depend on who would launch J, or how.
func (s *Settings) inForce(v Verdict, now time.Time) error {
	launch := policy.Launch{Config: s.IMP.Exec, Guest: account.User{Name: v.Name, UID: v.User}, Signed: v.Signed, Claims: v.Claims, Now: now, Lookup: account.ByName}
	for _, check := range policy.Checks() {
		if check.Name == "revoked" || check.Name == "claim expires" {
			if err := check.Test(launch); err != nil {
				return err
			}
		}
	}
	return nil
}
