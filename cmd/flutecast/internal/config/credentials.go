package config

import (
	"regexp"

	"example.com/flutecast/cmd/flutecast/internal/access"
)

// Credential is a bearer token, a client certificate's name, or both.
type Credential struct {
	Token       Secret `yaml:"token"`
	Certificate string `yaml:"certificate"`
}

// Provider is a content provider, which sees and changes only its own services.
type Provider struct {
	Name string `yaml:"name"`
	Credential
}

var (
	providerName = regexp.MustCompile(`^[\pL\pN]\P{Cc}{0,127}$`)
	tokenText    = regexp.MustCompile(`^[!-~]+$`)
)

// Credentials returns those of the operator and the providers.
func (c *Config) Credentials() []access.Credential {
	var list []access.Credential
	for _, p := range append([]Provider{{access.Operator, c.Operator}}, c.Providers...) {
		if p.Credential != (Credential{}) {
			list = append(list, access.Credential{Provider: p.Name, Token: string(p.Token), Certificate: p.Certificate})
		}
	}
	return list
}

// Closed reports whether any credential is configured, and so every control API asks for one.
func (c *Config) Closed() bool {
	return len(c.Credentials()) > 0 || c.MCData.Enabled()
}

// claims remembers the path at which each value that must be unique was first given.
type claims map[string]string

func (c claims) claim(d *decoder, path, value string) {
	if first, taken := c[value]; taken {
		d.problem(path, "the same as %s", first)
		return
	}
	c[value] = path
}

func (c claims) token(d *decoder, path string, token Secret) {
	if !tokenText.MatchString(string(token)) {
		d.problem(path, "a token is one or more ASCII letters, digits and punctuation marks, without spaces")
		return
	}
	c.claim(d, path, string(token))
}

func (c *Config) validateCredentials(d *decoder) {
	tokens, certificates := claims{}, claims{}
	check := func(path string, cred Credential) {
		if cred == (Credential{}) {
			d.problem(path, "needs a token or a certificate")
		}
		if cred.Token != "" {
			tokens.token(d, path+".token", cred.Token)
		}
		if cred.Certificate != "" {
			certificates.claim(d, path+".certificate", cred.Certificate)
			if c.TLS.ClientCA == "" {
				d.problem(path+".certificate", "needs tls.client-ca")
			}
		}
	}
	if _, given := d.lines["operator"]; given || c.Operator != (Credential{}) {
		check("operator", c.Operator)
	}
	for i, p := range c.Providers {
		path := index("providers", i)
		if !providerName.MatchString(p.Name) {
			d.problem(path+".name", "a name begins with a letter or digit, and is one line of up to 128 characters")
		}
		check(path, p.Credential)
	}
	for i, u := range c.MCData.Users {
		tokens.token(d, index("mcdata.users", i)+".token", u.Token)
	}
	for i, p := range c.MCData.Partners {
		tokens.token(d, index("mcdata.partners", i)+".accept-token", p.AcceptToken)
	}
	if c.TLS.ClientCA != "" && len(certificates) == 0 {
		d.problem("tls.client-ca", "neither the operator nor a provider has a certificate name")
	}
}
