"""The schemes that shear the cross term away: Company et al.'s explicit one and Fuster Valls's exponential one."""
