package hmacauth

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"net/http"
	"time"
)

// A Signer is one client.
type Signer struct {
	Identity, Secret string
	Digest           string   // SHA256 if empty
	Headers          []string // the additional headers that the server requires
}

// Sign sets the Date, Digest and Authorization of an outgoing request.
func (s Signer) Sign(r *http.Request, body []byte, now time.Time) error {
	if err := CheckIdentity(s.Identity); err != nil {
		return err
	}
	digest, ok := instanceDigest(cmp.Or(s.Digest, SHA256), body)
	if !ok {
		return fmt.Errorf("digest algorithm %q is neither SHA256 nor SHA512", s.Digest)
	}
	now = now.UTC().Truncate(time.Second)
	r.Header.Set("Date", now.Format(http.TimeFormat))
	r.Header.Set("Digest", digest)
	c := challenge{r.Method, r.URL.RequestURI(), cmp.Or(r.Host, r.URL.Host), now, s.Identity, r.Header, s.Headers}
	parameter := append([]byte(s.Identity+":"), sign(s.Secret, c.bytes())...)
	r.Header.Set("Authorization", Scheme+" "+base64.StdEncoding.EncodeToString(parameter))
	return nil
}
