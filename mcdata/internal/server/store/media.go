package store

// WithoutFile lists the transactions that are on offer and have no stored file.
func (r Reader) WithoutFile() ([]Transaction, error) {
	return list(r, scanTransaction, selectTransactions+`WHERE expires IS NOT NULL AND file_id = ''`)
}

// Unanswered lists the transactions that are on offer, have a stored file, and
// lack a recipient's response.
func (r Reader) Unanswered() ([]Transaction, error) {
	return list(r, scanTransaction, selectTransactions+`WHERE expires IS NOT NULL AND file_id <> '' AND EXISTS
		(SELECT 1 FROM deliveries d WHERE d.transaction_id = id AND d.status = 'pending') ORDER BY seq`)
}

// Renumber moves a request to seq in the streams of the recipients who have
// been offered it and are not done with it, and returns them.
func (tx *Tx) Renumber(transaction string, seq int64) ([]string, error) {
	return list(tx.Reader, column[string],
		`UPDATE deliveries SET seq = $2 WHERE transaction_id = $1 AND is_open = 1 AND seq > 0 RETURNING user_id`, transaction, seq)
}
