// Package hmacauth signs and verifies HTTP requests by Rapid7's HMAC scheme.
// Where the specification is unclear it does as rapid7/turnstile does.
package hmacauth

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Scheme names the scheme in Authorization and WWW-Authenticate.
const Scheme = "Rapid7-HMAC-V1-SHA256"

// The specification also spells it this way, once.
const otherSpelling = "Rapid7-V1-HMAC-SHA256"

// DefaultSkew is how far a request's date may be from the verifier's clock.
const DefaultSkew = 5 * time.Minute

// The algorithms of the Digest header. SHA1 is banned.
const (
	SHA256 = "SHA256"
	SHA512 = "SHA512"
)

// instanceDigest returns the Digest header for body, or false for another algorithm.
func instanceDigest(algorithm string, body []byte) (string, bool) {
	switch algorithm {
	case SHA256:
		sum := sha256.Sum256(body)
		return algorithm + "=" + base64.StdEncoding.EncodeToString(sum[:]), true
	case SHA512:
		sum := sha512.Sum512(body)
		return algorithm + "=" + base64.StdEncoding.EncodeToString(sum[:]), true
	}
	return "", false
}

// A challenge is what a signature covers, each part as on the wire.
type challenge struct {
	method, target, host string
	date                 time.Time
	identity             string
	header               http.Header
	additional           []string
}

func (c challenge) bytes() []byte {
	b := make([]byte, 0, 256)
	for _, line := range []string{
		strings.ToUpper(c.method) + " " + c.target, c.host, strconv.FormatInt(c.date.UnixMilli(), 10), c.identity, c.header.Get("Digest"),
	} {
		b = append(append(b, line...), '\n')
	}
	var names []string
	for _, name := range c.additional {
		names = append(names, strings.ToLower(name))
	}
	slices.Sort(names)
	for i, name := range slices.Compact(names) {
		if i > 0 {
			b = append(b, '\n')
		}
		var values []string
		for _, value := range c.header.Values(name) {
			values = append(values, strings.Trim(value, " \t"))
		}
		slices.Sort(values)
		b = append(b, name+":"+strings.Join(values, ",")...)
	}
	return b
}

func sign(secret string, challenge []byte) []byte {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write(challenge)
	return base64.StdEncoding.AppendEncode(nil, mac.Sum(nil))
}

var headerName = regexp.MustCompile("^[-!#$%&'*+.^_`|~0-9A-Za-z]+$")

// CheckHeaderName says why name cannot be an additional header, or returns nil.
func CheckHeaderName(name string) error {
	if !headerName.MatchString(name) {
		return fmt.Errorf("%q is not the name of a header", name)
	}
	if slices.Contains([]string{"authorization", "host", "date", "digest", "content-length", "transfer-encoding"}, strings.ToLower(name)) {
		return fmt.Errorf("%q cannot be an additional header: the scheme accounts for it already", name)
	}
	return nil
}
