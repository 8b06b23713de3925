package xmlval

// Plain reports whether XML has s as it is, in an attribute or as text.
func Plain(s string) bool {
	for _, c := range []byte(s) {
		if !plain[c] {
			return false
		}
	}
	return true
}

var plain = func() (table [256]bool) {
	for c := ' '; c <= '~'; c++ {
		table[c] = c != '<' && c != '>' && c != '&' && c != '"' && c != '\''
	}
	return table
}()
