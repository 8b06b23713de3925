// Package xsdtest checks documents against the 3GPP schemas with xmllint.
package xsdtest

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"example.com/flutecast/internal/testenv"
)

// The public copies of the schemas misspell some imports, and as printed make
// one optional element compulsory.
var corrections = strings.NewReplacer(
	"schema- version.xsd", "schema-version.xsd",
	` use="optional"`, "", // the default, and not allowed on a global attribute
	"adpd-rel-13-extension2.xsd", "adpd-rel-13-extension.xsd",
	"adpd-rel-14-extension.xsd", "adpd-rel14-extension.xsd",
	`"urn:3GPP:metadata:2018:MBMS:`, `"urn:3GPP:metadata:2018:r15:MBMS:`,
	`ref="r15:supplementaryUnicastAppService"`, `ref="r15:supplementaryUnicastAppService" minOccurs="0"`,
)

// Validate fails the test if the document breaks the named schema.
func Validate(t *testing.T, schema string, document []byte) {
	t.Helper()
	from, dir := testenv.Shared(t, "data/xsd/mbms"), t.TempDir()
	entries, err := os.ReadDir(from)
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range entries {
		b, err := os.ReadFile(filepath.Join(from, e.Name()))
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, e.Name()), []byte(corrections.Replace(strings.TrimSpace(string(b)))), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	cmd := exec.CommandContext(t.Context(), testenv.Tool(t, "xmllint"), "--nonet", "--noout", "--schema", filepath.Join(dir, schema), "-")
	cmd.Stdin = bytes.NewReader(document)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("xmllint: %v\n%s\n%s", err, out, document)
	}
}
