// Package httpsig signs and verifies HTTP messages by RFC 9421, with the body
// covered through RFC 9530's Content-Digest.
package httpsig

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/dunglas/httpsfv"
)

// A Message is a request, or a response if it has a Status.
type Message struct {
	Method string
	Scheme string // "http" or "https"
	Host   string
	Target string // as in the request line
	Status int
	Header http.Header
	Body   []byte
}

// A component is one covered part of a message.
type component struct {
	item       httpsfv.Item
	name       string
	identifier string // with its quotes and parameters
}

func newComponents(items []httpsfv.Item) ([]component, error) {
	list, seen := make([]component, len(items)), map[string]bool{}
	for i, item := range items {
		name, _ := item.Value.(string)
		identifier, err := httpsfv.Marshal(item)
		if err != nil || name == "" || name != strings.ToLower(name) || seen[identifier] {
			return nil, fmt.Errorf("component %.60s is malformed or repeated", identifier)
		}
		list[i], seen[identifier] = component{item, name, identifier}, true
	}
	return list, nil
}

// base returns the signature base. params is the serialised signature input.
func (m *Message) base(covered []component, params string) ([]byte, error) {
	b := make([]byte, 0, 512)
	for _, c := range covered {
		value, err := m.value(c)
		if err == nil && strings.ContainsAny(value, "\r\n") {
			err = errors.New("has a line break")
		}
		if err != nil {
			return nil, fmt.Errorf("covered component %.60s %w", c.identifier, err)
		}
		b = append(append(b, c.identifier...), ": "...)
		b = append(append(b, value...), '\n')
	}
	return append(append(b, `"@signature-params": `...), params...), nil
}

var errAbsent = errors.New("is not in the message")

func (m *Message) value(c component) (string, error) {
	for _, param := range c.item.Params.Names() {
		if param != "name" || c.name != "@query-param" {
			return "", errors.New("has a parameter that is not supported")
		}
	}
	switch {
	case c.name[0] != '@':
		return m.field(c.name)
	case m.Status == 0:
		return m.derived(c)
	case c.name == "@status":
		return strconv.Itoa(m.Status), nil
	}
	return "", errAbsent
}

func (m *Message) field(name string) (string, error) {
	values := m.Header.Values(name)
	if len(values) == 0 {
		return "", errAbsent
	}
	joined := strings.Trim(values[0], " \t")
	for _, value := range values[1:] {
		joined += ", " + strings.Trim(value, " \t")
	}
	return joined, nil
}

func (m *Message) derived(c component) (string, error) {
	path, query, _ := strings.Cut(m.Target, "?")
	switch c.name {
	case "@method":
		return m.Method, nil
	case "@scheme":
		return m.Scheme, nil
	case "@authority":
		return m.authority(), nil
	case "@target-uri":
		return m.Scheme + "://" + m.authority() + m.Target, nil
	case "@request-target":
		return m.Target, nil
	case "@path":
		return path, nil
	case "@query":
		return "?" + query, nil
	case "@query-param":
		param, _ := c.item.Params.Get("name")
		encoded, _ := param.(string)
		name, _ := url.QueryUnescape(encoded)
		if values, _ := url.ParseQuery(query); len(values[name]) == 1 {
			return formEncoding.Replace(url.QueryEscape(values[name][0])), nil
		}
	}
	return "", errAbsent
}

// formEncoding turns Go's escaping into that of RFC 9421, section 2.2.8.
var formEncoding = strings.NewReplacer("+", "%20", "%2A", "*", "~", "%7E")

func (m *Message) authority() string {
	defaultPort := ":443"
	if m.Scheme == "http" {
		defaultPort = ":80"
	}
	return strings.TrimSuffix(strings.ToLower(m.Host), defaultPort)
}
