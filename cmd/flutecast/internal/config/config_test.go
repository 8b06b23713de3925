package config

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const sample = `listen: 0.0.0.0:8080
base-url: https://bmsc.example.org
providers:
  - name: Météo
    token: "s3cret"
mcdata:
  users:
    - {id: "sip:unit1@example.org", token: "a-long-random-secret"}
  groups:
    - {id: "sip:fire@example.org", members: ["sip:unit1@example.org"]}
`

func mustDecode(t *testing.T, path, text string) Config {
	t.Helper()
	cfg, err := decode(path, []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want := mustDecode(t, "f.yaml", sample)
	if want.Providers[0].Token != "s3cret" || want.MCData.Groups[0].Members[0] != "sip:unit1@example.org" {
		t.Fatalf("read as %+v", want)
	}
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(sample) }
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(replace("\n", "\r\n"))
	for name, text := range map[string]string{
		"byte-order mark": "\ufeff" + sample,
		"UTF-16 and CRLF": utf16,
		"CR":              replace("\n", "\r"),
		"stray spaces":    replace("\n", " \t\n\n", `"s3cret"`, `" s3cret "`),
		"no-break spaces": replace(" ", "\u00a0"),
		"other spellings": replace("base-url", "Base_URL", "mcdata", "MCData", "example.org\np", "Example.org/\np"),
		"markers":         "---\n" + sample + "---\n",
		"list of one":     replace(`["sip:unit1@example.org"]`, `"sip:unit1@example.org"`),
		"alias":           replace(`{id: "sip:unit1`, `{id: &u "sip:unit1`, `["sip:unit1@example.org"]`, `[*u]`),
	} {
		if got, err := decode("f.yaml", []byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestFaultsNameTheirLine(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{"\nlisen: x", "line 2: lisen: unknown key"},
		{"http:\n\n  max-connections: -1", "line 3: http.max-connections: "},
		{"http:\n  stall-timeout: 30", "line 2: http.stall-timeout: "},
		{"http:\n\tstall-timeout: 30s", "line 2: indented with a tab"},
		{"http: 5", "line 1: http: expected keys"},
		{"iface: a\nIface: b", "line 2: iface: already set on line 1"},
		{"iface: “eth0”", "line 1: iface: typographic quotes"},
		{"iface: caf\xe9", "line 1: byte 0xE9"},
		{"iface: a\n---\niface: b", "line 2: a second YAML document"},
		{"listen=:80", "line 1: expected lines"},
		{"listen: 8080", "line 1: listen: \"8080\" is not ADDR:PORT"},
		{"base-url: http://0.0.0.0:80", "line 1: base-url: no client can reach"},
		{"new-key: 1\nversion: 2", "line 2: version: this release reads version 1"},
		{"outbound:\n  allow:\n  - a.example.org\n  - http://b", "line 4: outbound.allow[1]: "},
		{"outbound: {allow: []}", "line 1: outbound.allow: an empty list"},
		{"```yaml\niface: a\n```", "line 1: found character"},
		{"tls:\n  key: k.pem", "line 1: tls: needs both"},
		{"operator:", "line 1: operator: needs a token"},
		{"operator:\n  token:", "line 2: operator.token: the secret is empty"},
		{"operator:\n  token: null", "line 2: operator.token: the secret is empty"},
		{"operator: {token:s3cret}", "line 1: operator.token: unknown key"},
		{"operator: {token: s3cret s3cret}", "line 1: operator.token: a token is"},
		{"operator: {token: {env: FLUTECAST_UNSET}}", "FLUTECAST_UNSET is not set"},
		{"operator: {certificate: a}", "needs tls.client-ca"},
		{"providers:\n- {name: '*', token: s3cret}", "line 2: providers[0].name: "},
		{strings.Replace(sample, "a-long-random-secret", "s3cret", 1), "line 8: mcdata.users[0].token: the same as providers[0].token"},
		{strings.Replace(sample, `["sip:unit1`, `["sip:unit2`, 1), "line 10: mcdata.groups[0]"},
	} {
		_, err := decode("f.yaml", []byte(c.text))
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q:\n got %v\nwant %s", c.text, err, c.want)
		}
	}
}

func TestSecretsComeFromFilesAndTheEnvironmentAndNeverPrint(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "token"), []byte("\ufeffs3cret-file\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("MAPS_TOKEN", "s3cret-env")
	t.Setenv(OperatorTokenVariable, "s3cret-operator")
	cfg := mustDecode(t, filepath.Join(dir, "f.yaml"), "providers:\n- {name: a, token: {file: token}}\n- {name: b, token: {env: MAPS_TOKEN}}\n- {name: c, token: 007}")
	var got []string
	for _, c := range cfg.Credentials() {
		got = append(got, c.Provider+"="+c.Token)
	}
	if want := "*=s3cret-operator a=s3cret-file b=s3cret-env c=007"; strings.Join(got, " ") != want {
		t.Errorf("got %v", got)
	}
	var printed strings.Builder
	fmt.Fprintf(&printed, "%v %+v %#v", cfg, cfg, cfg)
	_ = json.NewEncoder(&printed).Encode(cfg)
	slog.New(slog.NewTextHandler(&printed, nil)).Info("", "all", cfg, "one", cfg.Operator.Token)
	if strings.Contains(printed.String(), "s3cret") {
		t.Errorf("printed %s", &printed)
	}
}

// keysOf lists the paths of a type's keys, without list indices.
func keysOf(path string, typ reflect.Type) (keys []string) {
	for typ.Kind() == reflect.Slice || typ.Kind() == reflect.Pointer {
		typ = typ.Elem()
	}
	if typ.Kind() == reflect.Struct {
		for _, field := range reflect.VisibleFields(typ) {
			if key := field.Tag.Get("yaml"); key != "" {
				keys = append(append(keys, path+key), keysOf(path+key+".", field.Type)...)
			}
		}
	}
	return keys
}

func TestExampleLoadsAndShowsEveryKey(t *testing.T) {
	if cfg := mustDecode(t, "example.yaml", Example); cfg.Closed() {
		t.Error("the example holds a credential, which everyone would then know")
	}
	// A setting that is switched off has no space after its #.
	root, err := parse(regexp.MustCompile(`(?m)^( *)#(\S|  )`).ReplaceAll([]byte(Example), []byte("$1$2")))
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range regexp.MustCompile(`env: (\w+)`).FindAllStringSubmatch(Example, -1) {
		t.Setenv(name[1], name[1])
	}
	var cfg Config
	d := &decoder{lines: map[string]int{}}
	d.value("", root, reflect.ValueOf(&cfg).Elem())
	cfg.validate(d)
	for _, problem := range d.problems {
		if !strings.Contains(problem.Error(), "open /etc/flutecast/") {
			t.Error(problem)
		}
	}
	shown := map[string]bool{}
	for path := range d.lines {
		shown[regexp.MustCompile(`\[\d+]`).ReplaceAllString(path, "")] = true
	}
	for _, key := range keysOf("", reflect.TypeFor[Config]()) {
		if !shown[key] {
			t.Errorf("the example lacks %s", key)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(sample)
	f.Add("providers: &a [*a, *a]\noutbound: {allow: *a}")
	f.Fuzz(func(t *testing.T, text string) {
		if regexp.MustCompile(`file|env|tls|ca|key|\x00`).MatchString(fold(text)) {
			t.Skip("it could read the machine's files")
		}
		if _, err := decode("f.yaml", []byte(text)); err != nil && !strings.HasPrefix(err.Error(), "f.yaml: ") {
			t.Errorf("no place in %q", err)
		}
	})
}
