package hmacauth

import (
	"cmp"
	"crypto/subtle"
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"imp/internal/hint"
)

// A Refusal is why a request is not authentic, in words fit for its sender.
type Refusal struct {
	Status int // 400 for a malformed request, 401 for a failed one
	Reason string
}

func (r *Refusal) Error() string { return r.Reason }

func malformed(reason string) error { return &Refusal{http.StatusBadRequest, reason} }
func failed(reason string) error    { return &Refusal{http.StatusUnauthorized, reason} }

// A Verifier checks incoming requests.
type Verifier struct {
	Keys    *Keys
	Skew    time.Duration // DefaultSkew if zero
	Headers []string      // the additional headers that every signature covers
}

// Verify checks the date, then the digest, then the signature. It calls readBody
// only once the date has passed, and returns that error as it is; any other is a
// *Refusal. An unknown identity gets the words and the work of a wrong secret.
func (v Verifier) Verify(r *http.Request, now time.Time, readBody func() ([]byte, error)) (identity string, body []byte, err error) {
	for _, name := range []string{"Authorization", "Date", "Digest"} {
		if n := len(r.Header[name]); n == 0 {
			return "", nil, malformed("missing header " + name)
		} else if n > 1 {
			return "", nil, malformed("repeated header " + name)
		}
	}
	if r.Host == "" {
		return "", nil, malformed("missing header Host")
	}
	date, err := v.checkDate(r.Header.Get("Date"), now)
	if err != nil {
		return "", nil, err
	}
	if body, err = readBody(); err != nil {
		return "", nil, err
	}
	if err := checkDigest(r.Header.Get("Digest"), body); err != nil {
		return "", nil, err
	}
	identity, signature, err := parseAuthorization(r.Header.Get("Authorization"))
	if err != nil {
		return "", nil, err
	}
	c := challenge{r.Method, r.RequestURI, r.Host, date, identity, r.Header, v.Headers}
	if !v.Keys.signed(identity, c.bytes(), signature) {
		return "", nil, failed("unknown identity or wrong signature")
	}
	return identity, body, nil
}

func (v Verifier) checkDate(text string, now time.Time) (time.Time, error) {
	date, err := http.ParseTime(text)
	if err != nil {
		ms, err := strconv.ParseUint(text, 10, 63)
		if err != nil {
			return date, malformed("header Date is neither an HTTP date nor milliseconds since 1970")
		}
		date = time.UnixMilli(int64(ms))
	}
	if skew := cmp.Or(v.Skew, DefaultSkew); now.Sub(date).Abs() > skew {
		cause := fmt.Sprintf("header Date is more than %.0f s from the server's time, %s",
			skew.Seconds(), now.UTC().Format(time.RFC3339))
		return date, failed(hint.New(cause, "compare the clocks").Error())
	}
	return date, nil
}

func checkDigest(header string, body []byte) error {
	algorithm, _, _ := strings.Cut(header, "=")
	want, ok := instanceDigest(algorithm, body)
	if !ok {
		cause := fmt.Sprintf("digest algorithm %.20q is refused", algorithm)
		return malformed(hint.New(cause, "send Digest: SHA256=<base64> or SHA512=<base64>").Error())
	}
	if subtle.ConstantTimeCompare([]byte(header), []byte(want)) != 1 {
		return failed("header Digest does not match the body")
	}
	return nil
}

func parseAuthorization(header string) (identity, signature string, err error) {
	scheme, parameter, _ := strings.Cut(header, " ")
	if !strings.EqualFold(scheme, Scheme) && !strings.EqualFold(scheme, otherSpelling) {
		return "", "", failed("the authorization scheme is not " + Scheme)
	}
	decoded, err := base64.StdEncoding.DecodeString(strings.TrimLeft(parameter, " "))
	identity, signature, _ = strings.Cut(string(decoded), ":")
	if err != nil || identity == "" || signature == "" || strings.Contains(signature, ":") {
		return "", "", malformed("the authorization parameter is not base64 of identity:signature")
	}
	return identity, signature, nil
}
