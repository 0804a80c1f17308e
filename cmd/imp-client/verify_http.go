package main

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"time"

	"imp/internal/gateway/httpsig"
	"imp/internal/gateway/keyfile"
	"imp/internal/safetext"
)

func init() {
	register(command{
		name:    "verify-http",
		args:    "--key PEM [--scheme http] FILE",
		summary: "Check the signature of a saved HTTP request or response (- for standard input)",
		example: "curl -si http://127.0.0.1:8639/healthz | imp-client verify-http --key gateway.pub -",
		setup: func(flags *flag.FlagSet) func([]string) error {
			key := flags.String("key", "", "the signer's public key, in the file `PEM`")
			scheme := flags.String("scheme", "", "the `SCHEME` that a request was sent with, if it was not https")
			return func(args []string) error {
				switch {
				case len(args) != 1 || *key == "":
					return usageError("--key and one FILE required")
				case !slices.Contains([]string{"", "http", "https"}, *scheme):
					return usageError("--scheme must be http or https")
				}
				return verifyHTTP(*key, *scheme, args[0])
			}
		},
	})
}

func verifyHTTP(keyPath, scheme, path string) error {
	key, err := keyfile.Load(keyPath, keyfile.Read, httpsig.ParsePublicKey)
	if err != nil {
		return err
	}
	message, err := keyfile.Load(path, readMessageFile, httpsig.ParseMessage)
	if err != nil {
		return err
	}
	if scheme != "" {
		message.Scheme = scheme
	}
	signature, err := httpsig.Verify(message, key)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if !signature.Expires.IsZero() && time.Now().After(signature.Expires) {
		return fmt.Errorf("%s: the signature matches, but expired at %s", path, signature.Expires.Format(time.RFC3339))
	}
	if len(message.Body) > 0 && !slices.Contains(signature.Covered, "content-digest") {
		note("warning: the signature does not cover the body")
	}
	created := "unknown"
	if !signature.Created.IsZero() {
		created = signature.Created.Format(time.RFC3339)
	}
	_, err = fmt.Println(safetext.Line(fmt.Sprintf("verified: keyid=%s alg=%s created=%s covers=%s",
		signature.KeyID, signature.Algorithm, created, strings.Join(signature.Covered, ","))))
	return err
}
