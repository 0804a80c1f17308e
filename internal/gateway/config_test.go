package gateway

import (
	"fmt"
	"net"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"imp/internal/gateway/client"
	"imp/internal/gateway/paging"
)

const connectorTable = "[connector.a]\nurl = \"https://example.org/\"\n"

func TestTheExampleShowsTheDefaults(t *testing.T) {
	example, err := os.ReadFile("../../etc/imp-gateway.toml")
	if err != nil {
		t.Fatal(err)
	}
	shipped, shippedErr := ParseConfig("f", example)
	full, fullErr := ParseConfig("f", regexp.MustCompile(`(?m)^#(\S)`).ReplaceAll(example, []byte("$1")))
	if shippedErr != nil || fullErr != nil {
		t.Fatal(shippedErr, fullErr)
	}
	full.TLSCert, full.TLSKey, full.SignedHeaders, full.Roles, full.Connectors = "", "", nil, shipped.Roles, nil
	if !reflect.DeepEqual(shipped, full) {
		t.Errorf("the defaults are %+v\nthe comments say %+v", shipped, full)
	}
}

func TestConfigFaults(t *testing.T) {
	for text, want := range map[string]string{
		`listen = "0.0.0.0:8639"`:                            "needs tls-cert and tls-key",
		`listen = ":8639"`:                                   "needs tls-cert and tls-key",
		`listen = "localhost.example.org:1"`:                 "needs tls-cert and tls-key",
		`listen = "8639"`:                                    "an address and a port",
		`tls-key = "k"`:                                      "go together",
		`signing_key = "k"`:                                  `did you mean "signing-key"`,
		`state-dir = ""`:                                     "is empty",
		"[roles]\nadmin = []":                                "roles.admin: unknown key",
		"[roles]\nverify = \"portal\"":                       "a list of strings",
		"[hmac]\nskew = \"5m\"":                              "whole number of seconds",
		"[hmac]\nheaders = [\"Date\"]":                       "already",
		"[limits]\nrequests = 0":                             "must be from 1",
		"[connectors.a]":                                     `did you mean "connector"`,
		"[connector]\nurl = \"https://example.org\"":         "must be a table",
		"[connector.a]":                                      "connector.a.url: not a URL",
		"[connector.a]\nurl = \"http://example.org\"":        "loopback only",
		"[connector.a]\nurl = \"https://u:p@example.org\"":   "user or password",
		"[connector.a]\nurl = \"https://exämple.org\"":       "xn--",
		"[connector.\"..\"]\nurl = \"https://example.org/\"": "connector's name",
		connectorTable + `insecure-skip-verify = true`:       "unknown key",
		connectorTable + `events = ["stop"]`:                 "one or more of",
		connectorTable + `events = []`:                       "one or more of",
		connectorTable + `profile = "cavage"`:                `"timeld"`,
		connectorTable + `content-type = "text/xml"`:         "template-file",
		connectorTable + `content-type = "json\r\nX: y"`:     "media type",
	} {
		if _, err := ParseConfig("f", []byte(text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

type passedSocket struct {
	net.Listener
	address net.Addr
}

func (p passedSocket) Addr() net.Addr { return p.address }

func TestSocketsFromSystemdNeedTLSToo(t *testing.T) {
	s := &Settings{Config: &Config{}}
	for want, l := range map[string]net.Listener{
		"needs tls-cert": passedSocket{address: &net.TCPAddr{IP: net.IPv6unspecified}},
		"ListenStream":   nil,
		"<nil>":          passedSocket{address: &net.TCPAddr{IP: net.IPv6loopback}},
	} {
		if _, err := s.Listen([]net.Listener{l}); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestLogThrottle(t *testing.T) {
	var throttle logThrottle
	for n := range refusalsPerSecond + 5 {
		if admitted, _ := throttle.admit(time.Unix(1, 0)); admitted != (n < refusalsPerSecond) {
			t.Fatalf("line %d: admitted = %v", n, admitted)
		}
	}
	if admitted, dropped := throttle.admit(time.Unix(2, 0)); !admitted || dropped != 5 {
		t.Errorf("a second later: %v, %d", admitted, dropped)
	}
}

func FuzzParseConfig(f *testing.F) {
	f.Add("listen = \"[::1]:1\"\n[roles]\naudit = [\"a\"]\n[limits]\ntimeout = 1\n" + connectorTable + `events = ["end"]`)
	f.Fuzz(func(t *testing.T, text string) {
		c, err := ParseConfig("f", []byte(text))
		if err != nil {
			return
		}
		for _, each := range c.Connectors {
			if each.URL.Scheme != "https" && !client.IsLoopback(each.URL.Hostname()) || strings.ContainsAny(each.Name, "./") {
				t.Fatalf("accepted %q", text)
			}
		}
	})
}

func FuzzParseAuditQuery(f *testing.F) {
	f.Add("cursor=1_000000000000000000000000.1.1&limit=5")
	f.Add("id=a-start")
	f.Fuzz(func(t *testing.T, text string) {
		if q, err := parseAuditQuery(text, time.Now()); err == nil && (q.limit < 1 || q.limit > paging.MaxRecords || q.id != "" && q.cursor.String() != "") {
			t.Fatalf("%q gave %+v", text, q)
		}
	})
}
