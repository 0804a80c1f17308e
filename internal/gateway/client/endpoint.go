package client

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"imp/internal/cli"
	"imp/internal/hint"
)

// IsLoopback reports whether a host name or address can only mean this host.
func IsLoopback(host string) bool {
	address, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && address.IsLoopback()
}

// ParseURL accepts https, and http to loopback. Its errors do not quote the URL,
// which may hold a token.
func ParseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if _, ok := errors.AsType[url.EscapeError](err); ok {
		return nil, hint.New(`the URL has a "%" without two hex digits`, `write "%" as %25`)
	}
	if err != nil || u.Hostname() == "" || (u.Scheme != "https" && u.Scheme != "http") {
		return nil, errors.New("not a URL of the form https://HOST/PATH")
	}
	port, err := strconv.ParseUint(u.Port(), 10, 16)
	switch {
	case u.Port() != "" && (err != nil || port == 0):
		return nil, errors.New("the URL's port is not from 1 to 65535")
	case u.Scheme == "http" && !IsLoopback(u.Hostname()):
		return nil, hint.New("plain http is for loopback only", "use https")
	case u.User != nil:
		return nil, errors.New("the URL holds a user or password")
	case escape(u.Host, "") != u.Host: // Go would send other bytes than were signed
		return nil, hint.New("the URL's host holds a space or non-ASCII text", "write it as xn--")
	}
	u.Host = strings.TrimSuffix(u.Host, ":")
	// Given one byte that may not stand in a path, Go would encode the path anew, with "/" for %2F.
	u.RawPath, u.RawQuery = escape(u.RawPath, "\"<>\\^`{|}"), escape(u.RawQuery, "")
	return u, nil
}

// Doubt returns a warning about a URL that works, but may not mean what it says. Otherwise it returns "".
func Doubt(text string) string {
	if strings.Contains(text, "#") {
		return hint.New(`what follows "#" in a URL is never sent`, `remove it, or write "#" as %23`).Error()
	}
	return ""
}

// escape encodes spaces, what is not printable ASCII, and the bytes of also. It keeps the escapes that text has.
func escape(text, also string) string {
	var b strings.Builder
	for _, c := range []byte(text) {
		if c <= ' ' || c > '~' || strings.IndexByte(also, c) >= 0 {
			fmt.Fprintf(&b, "%%%02X", c)
		} else {
			b.WriteByte(c)
		}
	}
	return b.String()
}

// NewHTTP returns a client that follows no redirect and leaves bodies as they
// are sent. It trusts the authorities in caFile or, if that is empty, the system's.
func NewHTTP(caFile string, timeout time.Duration) (*http.Client, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if caFile != "" {
		text, err := cli.ReadText(caFile)
		if err != nil {
			return nil, err
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(text) {
			return nil, fmt.Errorf("%s: no certificate in PEM form", caFile)
		}
	}
	return &http.Client{
		Timeout:       timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			Proxy:                  http.ProxyFromEnvironment,
			TLSClientConfig:        config,
			DisableCompression:     true,
			IdleConnTimeout:        30 * time.Second,
			MaxResponseHeaderBytes: 64 << 10,
		},
	}, nil
}

// Cause strips the URL from a client's error.
func Cause(err error) error {
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		return wrapper.Err
	}
	return err
}
