package connector

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"imp/internal/cli"
	"imp/internal/config/tomlfile"
	"imp/internal/gateway/bodytemplate"
	"imp/internal/gateway/client"
	"imp/internal/monitor/record"
)

// A Profile is a form of signature.
type Profile string

// The profiles.
const (
	RFC9421 Profile = "rfc9421"
	Timeld  Profile = "timeld"
)

// Config is a [connector.NAME] table.
type Config struct {
	Name              string
	URL               *url.URL
	Events            []record.Event
	Checks            []Check // nil for all
	Profile           Profile
	ContentType       string
	Template          string // a file; empty for the Delivery as JSON
	CAFile            string
	AuthorizationFile string
	Timeout           time.Duration
}

var validName = regexp.MustCompile(`^[A-Za-z0-9][-_A-Za-z0-9]{0,63}$`)

// Decode reads a connector's table, and leaves any fault there. path reads a key that names a file.
func Decode(name string, t *tomlfile.Table, path func(t *tomlfile.Table, key, fallback string) string) Config {
	c := Config{
		Name:              name,
		Events:            subset(t, "events", record.Start, record.End, record.Refuse, record.Stuck),
		Checks:            subset(t, "checks", Verified, Unsigned, Failed),
		Profile:           Profile(t.String("profile", string(RFC9421))),
		ContentType:       t.String("content-type", "application/json"),
		Template:          path(t, "template-file", ""),
		CAFile:            path(t, "ca-file", ""),
		AuthorizationFile: path(t, "authorization-file", ""),
		Timeout:           time.Duration(t.Int("timeout", 30, 1, 3600, "seconds")) * time.Second,
	}
	if c.Events == nil { // a receiver gets no event that is newer than its config
		c.Events = []record.Event{record.Start, record.End, record.Refuse}
	}
	address := t.String("url", "")
	t.RefuseUnknown()
	var err error
	if c.URL, err = client.ParseURL(address); err != nil {
		t.Fail("url", err.Error())
	} else if doubt := client.Doubt(address); doubt != "" {
		t.Warn("url", errors.New(doubt))
	}
	if !validName.MatchString(name) {
		t.Fail("url", `a connector's name is up to 64 letters, digits, "-" and "_"`)
	}
	if c.Profile != RFC9421 && c.Profile != Timeld {
		t.Fail("profile", fmt.Sprintf("must be %q or %q", RFC9421, Timeld))
	}
	if !isHeaderValue(c.ContentType) || (c.Template == "" && !strings.Contains(c.ContentType, "json")) {
		t.Fail("content-type", "must be a media type, and one of JSON unless there is a template-file")
	}
	return c
}

func subset[T ~string](t *tomlfile.Table, key string, known ...T) []T {
	var chosen []T
	for _, name := range t.Strings(key, nil) {
		chosen = append(chosen, T(name))
	}
	if t.Has(key) && (chosen == nil || slices.ContainsFunc(chosen, func(v T) bool { return !slices.Contains(known, v) })) {
		t.Fail(key, fmt.Sprintf("must list one or more of %q", known))
	}
	return chosen
}

func isHeaderValue(text string) bool {
	return text != "" && !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' })
}

// A Receiver is a Config with its files read.
type Receiver struct {
	Config
	client        *http.Client
	template      *bodytemplate.Template
	authorization string
}

// Load reads and checks the files that c names. It makes no connection.
func (c Config) Load() (*Receiver, error) {
	r := &Receiver{Config: c}
	var caErr, templateErr, authorizationErr error
	r.client, caErr = client.NewHTTP(c.CAFile, c.Timeout)
	if c.Template != "" {
		r.template, templateErr = cli.Load(c.Template, cli.ReadText, func(text []byte) (*bodytemplate.Template, error) {
			return bodytemplate.Parse(filepath.Base(c.Template), text, c.ContentType, exampleDelivery())
		})
	}
	if c.AuthorizationFile != "" {
		r.authorization, authorizationErr = cli.Load(c.AuthorizationFile, cli.ReadSecret, parseAuthorization)
	}
	if err := cmp.Or(caErr, templateErr, authorizationErr); err != nil {
		return nil, fmt.Errorf("connector %s: %w", c.Name, err)
	}
	return r, nil
}

func parseAuthorization(text []byte) (string, error) {
	value := strings.TrimSpace(string(text))
	if !isHeaderValue(value) {
		return "", errors.New(`must be one line of ASCII, such as "Bearer TOKEN"`)
	}
	return value, nil
}
